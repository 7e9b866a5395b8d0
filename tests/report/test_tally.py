from hf_ocrpost.report.tally import Tally


def test_a_full_tally_forgets_rare_keys_and_keeps_its_totals():
    tally = Tally(capacity=10)
    for rare in range(1000):
        tally.add("common", 2)
        tally.add(rare)

    kept = tally.most_common(1000)
    assert kept[0] == ("common", 2000) and len(kept) <= 10
    assert (tally.total, tally.distinct, tally.has_forgotten) == (3000, 1001, True)
