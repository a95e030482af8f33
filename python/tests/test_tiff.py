"""The layouts that TIFF files declare. Each file must give exactly the voxels that were saved, or be refused."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

import vcycle

STACK = np.random.default_rng(1).integers(1, 200, (6, 21, 19)).astype("u1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def assert_holds(path, voxels):
    """Each value gets a k of its own, so that any voxel out of place changes the conductivity. Returns the notes."""
    phases = {float(value): 1.0 + rank for rank, value in enumerate(np.unique(voxels))}
    found = vcycle.conductivity(path, phases)
    assert found.conductivity == vcycle.conductivity(voxels, phases).conductivity
    return found.notes


def assert_refused(path, words):
    with pytest.raises(vcycle.InputError, match=words):
        vcycle.conductivity(path)


@pytest.mark.parametrize("kind", ["u1", ">i2", "f4"])
@pytest.mark.parametrize(
    "options",
    [
        {"truncate": True},
        {"truncate": True, "rowsperstrip": 4, "bigtiff": True},
        {"truncate": True, "description": "a scan"},
        {"truncate": True, "imagej": True, "metadata": {"axes": "ZYX"}},
        {"volumetric": True},
        {"volumetric": True, "metadata": None, "rowsperstrip": 8, "compression": "lzw"},
        {"volumetric": True, "tile": (4, 16, 16), "compression": "zlib", "predictor": True},
        {"volumetric": True, "tile": (16, 16)},
        {"ome": True, "metadata": {"axes": "ZYX"}},
    ],
)
def test_stacks_in_any_layout(path, kind, options):
    tifffile.imwrite(path, STACK.astype(kind), **options)
    assert assert_holds(path, STACK) == []


@pytest.mark.parametrize("options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}])
def test_the_stacks_that_tifffile_calls_channels_are_read_with_a_note(path, options):
    tifffile.imwrite(path, STACK, **options)
    assert "6 channels of the TIFF for slices" in assert_holds(path, STACK)[0]


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize(
    ("axes", "shape", "words"),
    [
        ("ZCYX", (3, 2), "3 slices × 2 channels"),
        ("TZYX", (2, 3), "2 time frames × 3 slices"),
        ("TYX", (6,), "6 time frames"),
    ],
)
def test_channels_and_times_are_refused_by_name(path, options, axes, shape, words):
    tifffile.imwrite(path, STACK.reshape(*shape, 21, 19), photometric="minisblack", metadata={"axes": axes}, **options)
    assert_refused(path, words)


def test_axes_of_length_one_do_not_count(path):
    for options in {}, {"imagej": True}, {"ome": True}:
        tifffile.imwrite(path, STACK[None, :, None], metadata={"axes": "TZCYX"}, **options)
        assert_holds(path, STACK)


def test_true_channels_of_one_slice_are_refused(path):
    tifffile.imwrite(path, STACK, imagej=True, metadata={"mode": "composite"})
    assert_refused(path, "6 channels")
    tifffile.imwrite(path, STACK[:2], ome=True)
    assert_refused(path, "2 channels")
    tifffile.imwrite(path, STACK, ome=True, metadata={"Channel": {"Name": list("abcdef")}})
    assert_refused(path, "6 channels")
    for count in 2, 3, 6:
        tifffile.imwrite(path, np.dstack(STACK[:count]), photometric="minisblack", planarconfig="contig")
        assert_refused(path, f"{count} channels")


def test_pages_written_one_by_one_are_a_stack_but_several_stacks_are_not(path):
    with tifffile.TiffWriter(path) as writer:
        for page in STACK:
            writer.write(page)
            writer.write(page[::2, ::2], subfiletype=1)
    assert_holds(path, STACK)
    for ome, words in (False, "several stacks"), (True, "2 OME images"):
        with tifffile.TiffWriter(path, ome=ome) as writer:
            writer.write(STACK, metadata={"axes": "ZYX"})
            writer.write(STACK, metadata={"axes": "ZYX"})
        assert_refused(path, words)


def test_ome_says_which_slice_each_page_is(path):
    order = [2, 0, 1, 5, 3, 4]
    blocks = "".join(f'<TiffData IFD="{page}" FirstZ="{z}"/>' for page, z in enumerate(order))
    text = f'<?xml version="1.0"?><OME><Image><Pixels SizeZ="6" SizeC="1" SizeT="1">{blocks}</Pixels></Image></OME>'
    tifffile.imwrite(path, STACK[order], description=text, metadata=None)
    assert_holds(path, STACK)
    tifffile.imwrite(path, STACK[:5], description=text, metadata=None)
    assert_refused(path, "declares 6 slices but holds 5")


def test_a_stack_that_is_cut_short_is_refused_but_a_slice_of_one_is_read(path):
    tifffile.imwrite(path, STACK, truncate=True)
    path.write_bytes(path.read_bytes()[:-1])
    assert_refused(path, "declares 6 slices but holds 1")
    tifffile.imwrite(path, STACK[0], description='{"shape": [6, 21, 19]}', metadata=None)
    assert "description says 6" in assert_holds(path, STACK[0])[0]


def test_a_metamorph_stack(path):
    tifffile.imwrite(path, STACK, truncate=True, extratags=[(33629, 5, 6, [1] * 12, True)])
    path.write_bytes(path.read_bytes().replace(b'"shape"', b'"other"'))
    assert_holds(path, STACK)


def pores(columns):
    """Rows with short runs, long runs and none, each of which differs a little or much from the one above."""
    rng = np.random.default_rng(columns)
    rows = [np.cumsum(rng.random(columns) < rate) % 2 == 1 for rate in (0.5, 0.1, 0.01, 0, 0.001, 0.3)]
    return np.array([np.roll(row, shift) ^ (shift > 3) for row in rows for shift in (0, 1, -2, 9)])


@pytest.mark.parametrize("columns", [1, 61, 2700])
@pytest.mark.parametrize("fill_order", [1, 2])
@pytest.mark.parametrize(
    ("compression", "tags"),
    [("tiff_ccitt", {}), ("group3", {}), ("group3", {292: 1}), ("group3", {292: 5}), ("group4", {}), ("tiff_lzw", {})],
)
def test_fax_codings_in_either_order_of_bits(path, compression, tags, fill_order, columns):
    image = pores(columns)
    Image.fromarray(image).save(path, compression=compression, tiffinfo={266: fill_order, 278: 10, **tags})
    with tifffile.TiffFile(path) as file:
        assert file.pages[0].fillorder == fill_order
    assert_holds(path, image)


def test_uncompressed_bits_from_the_lowest(path):
    image = pores(61)
    data = np.packbits(image, axis=1, bitorder="little").tobytes()
    tags = {256: 61, 257: len(image), 262: 0, 266: 2, 273: 8, 279: len(data)}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", 6) + entries + bytes(4))
    assert_holds(path, image)


def test_grey_in_other_colour_spaces(path):
    for mode in "LA", "RGB", "RGBA", "RGBX":
        Image.fromarray(STACK[0]).convert(mode).save(path)
        assert_holds(path, STACK[0])
    for mode in "CMYK", "YCbCr":
        Image.fromarray(STACK[0]).convert(mode).save(path)
        assert_refused(path, mode)
    tifffile.imwrite(path, np.dstack(STACK[:3]), photometric="rgb")
    assert_refused(path, "in colour")


def test_a_damaged_file_is_read_or_refused_but_raises_nothing_else(path):
    samples = []
    for options in {"truncate": True}, {"volumetric": True, "tile": (2, 16, 16), "compression": "lzw"}, {"ome": True}:
        tifffile.imwrite(path, STACK[:5, :4, :3], photometric="minisblack", **options)
        samples.append(path.read_bytes())
    Image.fromarray(pores(9)).save(path, compression="group3", tiffinfo={292: 1})
    samples.append(path.read_bytes())
    rng, outcomes = np.random.default_rng(0), set()
    for sample in samples * 400:
        damaged = np.frombuffer(sample, "u1").copy()
        damaged[rng.integers(4, min(len(sample), 300), 2)] = rng.choice([0, 1, 2, 3, 5, 16, 255], 2)
        path.write_bytes(damaged.tobytes())
        # No voxel has this label, so nothing is solved.
        with pytest.raises(vcycle.InputError) as raised:
            vcycle.conductivity(path, {0.5: 1})
        outcomes.add("no voxel" in str(raised.value))
    assert outcomes == {False, True}
