import io

import numpy as np
import pytest
from PIL import Image

from hf_ocrpost import InputError
from hf_ocrpost.imaging.cutting import cut_line, estimate_skew
from hf_ocrpost.imaging.images import binarize, load_greyscale, normalize_line

TEXT = "A long line of print, with jumping letters in it and at its end"


def saved(image, kind="PNG", **options):
    image.save(stream := io.BytesIO(), kind, **options)
    return stream.getvalue()


def test_every_way_of_storing_a_line_gives_the_same_ink(printed):
    image = printed(TEXT).point(lambda shade: 255 * (shade > 127))
    shades = np.asarray(image)
    transparent = Image.fromarray(np.dstack([shades * 0] * 3 + [255 - shades]))
    deep = Image.fromarray(shades.astype(np.uint16) * 200 + 3000)
    upright = Image.Exif()
    upright[274] = 3
    stored = [saved(each) for each in (image.convert("1"), image.convert("P"), image.convert("RGB"), transparent, deep)]
    stored += [saved(image.convert("CMYK"), "TIFF"), saved(image.rotate(180), exif=upright), shades / 255]
    stored += [shades[..., None], shades > 0, np.dstack([shades] * 3).astype(np.uint16)]

    for each in stored:
        assert (binarize(load_greyscale(each)) == (shades == 0)).all()


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: b"text", lambda data: data[: len(data) // 2]])
def test_a_damaged_image_is_named(printed, damage):
    with pytest.raises(InputError, match=r"line 7 is (unreadable|not an image)"):
        load_greyscale(damage(saved(printed(TEXT))), "line 7")


def test_a_tiff_of_several_pages_is_refused(printed):
    with pytest.raises(InputError, match="several pages"):
        load_greyscale(saved(printed("1"), "TIFF", save_all=True, append_images=[printed("2")]))


def test_shadows_and_grain_are_not_ink(printed):
    shades = np.asarray(printed(TEXT))
    shadowed = ((60 + shades * 0.7) * np.linspace(0.35, 1, shades.shape[1])).astype(np.uint8)
    grain = np.random.default_rng(0).normal(200, 6, shades.shape).astype(np.uint8)

    assert (binarize(shadowed) != binarize(shades)).mean() < 0.02 and not binarize(grain).any()


def test_margins_and_size_do_not_matter(printed):
    ink = binarize(np.asarray(printed(TEXT)))

    assert (normalize_line(np.pad(ink, ((40, 2), (9, 70))), 32) == normalize_line(ink, 32)).all()
    assert normalize_line(ink.repeat(3, 0).repeat(3, 1), 32).shape[1] == pytest.approx(
        normalize_line(ink, 32).shape[1], 0.03
    )


@pytest.mark.parametrize("degrees", [-3, 0, 1.2])
def test_a_line_is_cropped_deskewed_and_without_its_neighbours(printed, degrees):
    line, page = printed(TEXT), Image.new("L", (760, 300), 255)
    alone = page.copy()
    for top in (95, 130, 165):
        page.paste(line, (20, top))
    alone.paste(line, (20, 130))
    page, alone = (np.asarray(each.rotate(degrees, Image.Resampling.BICUBIC, fillcolor=255)) for each in (page, alone))
    ys, xs = np.nonzero(alone < 128)
    box = [(xs.min(), ys.min()), (xs.max(), ys.min()), (xs.max(), ys.max()), (xs.min(), ys.max())]

    cut = cut_line(page, box) == 0

    assert estimate_skew(alone < 128) == pytest.approx(-degrees, abs=0.2) and abs(estimate_skew(cut)) < 0.2
    assert cut.sum() == pytest.approx(binarize(alone).sum(), rel=0.06) and cut.any(axis=1).sum() < 28


@pytest.mark.parametrize("outline", [[], [(5, 5)] * 4, [(900, 900), (990, 900), (990, 950)]])
def test_an_outline_with_nothing_in_it_is_blank(printed, outline):
    assert cut_line(np.asarray(printed(TEXT)), outline).min() == 255


@pytest.mark.parametrize("array", [np.zeros((3, 30, 90)), np.full((30, 90), np.nan), np.full((30, 90), "a")])
def test_an_array_that_is_no_image_is_refused(array):
    with pytest.raises(InputError, match="of shape"):
        load_greyscale(array)


def test_clipped_parts_of_a_neighbouring_line_do_not_set_the_skew(printed):
    page = Image.new("L", (900, 200), 255)
    page.paste(printed("minimum " * 8), (20, 60))
    alone = Image.new("L", page.size, 255)
    for each in (page, alone):
        each.paste(printed("minimum sum"), (660, 87))
    page, alone = (np.asarray(each.rotate(1.5, Image.Resampling.BICUBIC, fillcolor=255)) for each in (page, alone))

    cut = cut_line(page, [(20, 86), (840, 86), (840, 125), (20, 125)]) == 0

    assert cut.sum() == pytest.approx(binarize(alone).sum(), rel=0.1)
