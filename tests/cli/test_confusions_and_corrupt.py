import pytest

from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector, RandomInjector

CLEAN = ["þessi maður kom heim í gær", "og það var mjög gott"] * 1500


def counts(path):
    return {(row.ocr, row.truth): row.count for row in ConfusionTable.load(path)}


def test_confusions_prints_the_table_that_it_would_save(cli, pairs_folder, tmp_path):
    saved = cli("confusions", pairs_folder, "-o", "new/table.tsv")

    assert (saved.status, saved.stdout) == (0, b"")
    assert counts("new/table.tsv") == {("p", "þ"): 15, ("rn", "m"): 5, ("i", "í"): 5}
    assert cli("confusions", pairs_folder).stdout == (tmp_path / "new/table.tsv").read_bytes()


def test_min_count_leaves_out_rare_confusions(cli, pairs_folder):
    cli("confusions", pairs_folder, "--min-count", 6, "-o", "table.tsv")

    assert counts("table.tsv") == {("p", "þ"): 15}


def test_the_papers_rule_misses_words_of_one_letter(cli, pairs_folder):
    cli("confusions", pairs_folder, "--rule", "paper", "-o", "table.tsv")

    assert ("p", "þ") in counts("table.tsv") and ("i", "í") not in counts("table.tsv")


def test_confusions_never_overwrites_a_page_of_the_pairs(cli, pairs_folder):
    assert "in both the input and the output" in cli("confusions", pairs_folder, "-o", "gt/corrected/page.txt").refusal


@pytest.mark.parametrize(("output", "message"), [("file/table.tsv", "Not a directory"), (".", "found a folder")])
def test_an_unwritable_output_is_found_before_the_pairs_are_read(cli, put, output, message):
    put("file", "")

    assert message in cli("confusions", "./no-such-pairs", "-o", output).refusal


def test_corrupt_gives_each_line_the_injectors_errors(cli, table_file):
    options = ["--table", table_file, "--cer", 0.05, "--weighting", "log10", "--seed", 7]
    injector = ErrorInjector(ConfusionTable.load(table_file), cer=0.05, weighting="log10", seed=7)

    noisy = cli("corrupt", *options, stdin="\r\n".join(CLEAN).encode()).stdout.decode().split("\r\n")

    assert noisy == injector.corrupt(CLEAN, range(len(CLEAN)))
    assert cer(noisy, CLEAN) > 0.02


@pytest.mark.parametrize("table_encoding", ["utf-8", "cp1252"])
def test_a_code_page_is_kept_unless_it_lacks_a_new_character(cli, put, table_encoding):
    table = put("table.tsv", "€\tþ\t20\n".encode(table_encoding))
    put("clean.txt", "\n".join(CLEAN).encode("cp1252"))
    encoding = "cp1252" if table_encoding == "cp1252" else "latin-1"

    done = cli("corrupt", "clean.txt", "--table", table, "--encoding", encoding)

    assert "€essi maður" in done.stdout.decode(table_encoding)
    assert ("writing UTF-8 instead" in done.stderr) == (encoding == "latin-1")


def test_corrupt_never_overwrites_its_table(cli, table_file):
    assert "in both the input and the output" in cli("corrupt", "--table", table_file, "-o", table_file).refusal


def test_corrupt_makes_random_errors_without_a_table(cli):
    done = cli("corrupt", "--random", "aeiou", "--rate", 0.2, "--seed", 3, stdin="\n".join(CLEAN[:20]).encode())

    assert done.stdout.decode().split("\n") == RandomInjector("aeiou", rate=0.2, seed=3).corrupt(CLEAN[:20], range(20))


def test_corrupt_refuses_an_option_of_another_source_of_errors(cli):
    assert "--cer is only for --table" in cli("corrupt", "--random", "aeiou", "--cer", 0.1).refusal
