"""Images as other programs write them, read through `conductivity`."""

import imagecodecs  # noqa: F401 (tifffile needs it for LZW)
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import vcycle

LABELS = np.random.default_rng(0).integers(0, 4, (6, 9, 13))
PHASES = {1: 1.0, 2: 5.0, 3: 0.2}


def found(image, phases=PHASES):
    return vcycle.conductivity(image, phases).conductivity


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits"])
@pytest.mark.parametrize("kind", ["u1", "i1", ">u2", "i2", "u4", "f4"])
def test_tiff_stacks(tmp_path, kind, compression):
    tifffile.imwrite(tmp_path / "a.tif", LABELS.astype(kind), compression=compression)
    assert found(tmp_path / "a.tif") == found(LABELS)


@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True, "photometric": "miniswhite", "byteorder": ">"},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"tile": (16, 16), "compression": "zlib", "predictor": True},
        {"photometric": "palette", "colormap": np.arange(768, dtype="u2").reshape(3, 256)},
    ],
)
def test_other_kinds_of_tiff(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", LABELS.astype("u1"), **options)
    assert found(tmp_path / "a.tif") == found(LABELS)


def test_binary_images_have_k_of_zero_and_one(tmp_path):
    pores = LABELS > 0
    tifffile.imwrite(tmp_path / "a.tif", pores)
    np.savez_compressed(tmp_path / "a.npz", scan=255 * pores.astype("u1"))
    assert found(tmp_path / "a.tif", None) == found(tmp_path / "a.npz", None) == found(pores.astype(float), None)
    assert found(255.0 * pores, None) == pytest.approx(255 * np.array(found(pores, None)))
    Image.fromarray(pores[0]).save(tmp_path / "a.png")
    assert found(tmp_path / "a.png", None) == found(pores[0], None)


@pytest.mark.parametrize("mode", ["L", "P", "LA", "RGB", "RGBA", "I;16"])
def test_png_images(tmp_path, mode):
    page = LABELS[0].astype("u2" if mode == "I;16" else "u1")
    Image.fromarray(page).convert(mode).save(tmp_path / "a.png")
    assert found(tmp_path / "a.png") == found(page)


def test_files_that_are_no_sample_are_refused_with_the_cause(tmp_path):
    Image.fromarray(np.stack(LABELS[:3], axis=-1).astype("u1")).save(tmp_path / "colour.png")
    np.savez(tmp_path / "two.npz", k=LABELS, mask=LABELS)
    scipy.io.savemat(tmp_path / "k.mat", {"k": LABELS})
    (tmp_path / "cut.png").write_bytes((tmp_path / "colour.png").read_bytes()[:80])
    for name, words in [
        ("colour.png", "in colour"),
        ("two.npz", "k, mask"),
        ("k.mat", "loadmat"),
        ("cut.png", "broken"),
    ]:
        with pytest.raises(vcycle.InputError, match=words):
            found(tmp_path / name)
    with pytest.raises(vcycle.InputError, match="no voxel"):
        found(LABELS, {7: 1})


def test_a_label_that_no_voxel_has_is_a_warning():
    image = np.zeros((8, 8), "u1")
    image[:, 4:] = 128
    with pytest.warns(UserWarning, match="ignored the phase 127"):
        assert vcycle.conductivity(image, {0: 1, 127: 0.5}).conductivity == pytest.approx([0.5, 0])
    assert "for k itself" in vcycle.conductivity(image + 1).notes[0]


def test_labels_that_are_taken_for_k_are_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", LABELS)
    for image in LABELS, tmp_path / "a.npy":
        with pytest.warns(UserWarning, match="integers for k itself") as caught:
            assert found(image, None) == found(LABELS.astype(float), None)
        assert [warning.filename for warning in caught] == [__file__]
