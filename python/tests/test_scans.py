"""Scans as laboratories have them, and what can be asked of a sample."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import tifffile
from PIL import Image
from scipy import ndimage

import vcycle

RNG = np.random.default_rng(3)
LABELS = RNG.integers(0, 4, (12, 9, 7)).astype("u1")
PHASES = {1: 1.0, 2: 5.0, 3: 0.2}
EXPECTED = vcycle.conductivity(LABELS, PHASES).conductivity


def found(image, **keywords):
    return vcycle.conductivity(image, PHASES, **keywords)


def assert_refused(words, image=LABELS, phases=PHASES, **keywords):
    with pytest.raises(vcycle.InputError, match=words):
        vcycle.conductivity(image, phases, **keywords)


def network(labels, spacing, contact, periodic):
    """The mean flux for a unit gradient along each axis, from a network of resistors that is solved directly."""
    k = np.vectorize(lambda label: PHASES.get(label, 0.0))(labels)
    numbers, columns = np.arange(k.size).reshape(k.shape), []
    for driven in range(k.ndim):
        matrix, rhs, links = scipy.sparse.lil_matrix((k.size, k.size)), np.zeros(k.size), []
        for (axis, h), here in itertools.product(enumerate(spacing), zip(*np.nonzero(k), strict=True)):
            there = tuple((i + (along == axis)) % k.shape[along] for along, i in enumerate(here))
            a, b, drop = numbers[here], numbers[there], spacing[driven] * k.shape[driven] * (axis == driven)
            is_last = there[axis] == 0
            if k[there] and (periodic or not is_last):
                between = contact.get(tuple(sorted((labels[here], labels[there]))), 0)
                weight = 1 / (h / 2 / k[here] + h / 2 / k[there] + between)
                links.append((axis, a, b, weight, drop * is_last))
                for row, column, sign in (a, b, -1), (b, a, 1):
                    matrix[row, row] += weight / h
                    matrix[row, column] -= weight / h
                    rhs[row] += sign * weight / h * drop * is_last
            if axis == driven and not periodic:
                matrix[a, a] += 2 * k[here] / h**2 * (int(is_last) + int(here[axis] == 0))
                rhs[a] += 2 * k[here] / h**2 * drop * (here[axis] == 0)
        u = scipy.sparse.linalg.spsolve((matrix + 1e-12 * scipy.sparse.eye(k.size)).tocsc(), rhs)
        column = np.zeros(k.ndim)
        for axis, a, b, weight, jump in links if periodic else []:
            column[axis] += weight * (u[a] - u[b] + jump) / k.size
        if not periodic:
            column[driven] = np.take(2 * k * u.reshape(k.shape), -1, driven).mean() / spacing[driven]
        columns.append(column)
    return np.transpose(columns)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("contact", [{}, {(1, 2): 3.0, (2, 3): 0.4}])
@pytest.mark.parametrize("part", [np.s_[:7], np.s_[:, :, 2], np.s_[:, :1, :2]])
def test_spacing_contact_and_the_tensor_agree_with_a_network_of_resistors(part, contact, periodic):
    labels = LABELS[part]
    spacing = (4.0, 1.5, 0.5)[: labels.ndim]
    result, exact = (
        vcycle.conductivity(labels, PHASES, periodic, spacing, contact),
        network(labels, spacing, contact, periodic),
    )
    assert result.conductivity == pytest.approx(np.diag(exact), rel=1e-6, abs=1e-8)
    assert result.tensor == pytest.approx(exact, abs=2e-6) if periodic else result.tensor is None
    assert pickle.loads(pickle.dumps(result)) == result


def test_paths_are_found_as_scipy_labels_them():
    for shape in [(6, 7, 5), (9, 11), (3, 30, 2)] * 30:
        pores = RNG.random(shape) < (0.36 if len(shape) == 3 else 0.6)
        clusters = ndimage.label(pores)[0]
        ends = [[set(np.take(clusters, end, axis).flat) for end in (0, -1)] for axis in range(pores.ndim)]
        result = vcycle.conductivity(pores)
        assert [k > 0 for k in result.conductivity] == [bool(first & last - {0}) for first, last in ends]
        assert result.conductivity == pytest.approx(vcycle.conductivity(pores, fields=True).conductivity, rel=1e-5)


@pytest.mark.parametrize("direction", [(1, 2, -0.5), (1e-200, 1e-200, 0), (0, 3, 0)])
def test_a_block_of_fibres_has_their_tensor(direction):
    unit = np.divide(direction, max(direction))
    exact = np.eye(3) + 11 * np.outer(unit, unit) / (unit @ unit)
    for directions in direction, np.broadcast_to(direction, (6, 5, 4, 3)):
        result = vcycle.conductivity(np.ones((6, 5, 4), int), {1: (12, 1)}, True, (1, 2, 3), directions=directions)
        assert result.tensor == pytest.approx(exact, abs=1e-6)
        assert result.tortuosity == pytest.approx([1, 1, 1])


def test_plies_with_a_resistance_between_them_follow_the_theory_of_laminates():
    labels = np.repeat([1, 2], 5)[:, None] * np.ones(4, int)
    directions = np.where(labels[..., None] == 1, [1.0, 1.0], [1.0, -2.0])
    plies = np.array([np.eye(2) + 9 * np.outer(n, n) / (n @ n) for n in directions[[0, -1], 0]])
    xx, xy, yy = plies[:, 0, 0], plies[:, 0, 1], plies[:, 1, 1]
    across = 1 / (np.mean(1 / xx) + 2 * 0.3 / (10 * 0.5))
    coupling = np.mean(xy / xx)
    exact = [[across, across * coupling], [across * coupling, np.mean(yy - xy**2 / xx) + across * coupling**2]]
    result = vcycle.conductivity(labels, {(1, 2): (10, 1)}, True, 0.5, {(1, 2): 0.3}, directions)
    assert result.tensor == pytest.approx(np.array(exact), abs=1e-6)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("phases", [PHASES, {1: (6, 1), 2: 3}])
def test_the_fields_of_the_chosen_axes(phases, periodic):
    keywords = {"spacing": (2, 1, 3), "directions": None if phases is PHASES else (1, 1, 1), "periodic": periodic}
    whole = vcycle.conductivity(LABELS, phases, **keywords)
    result = vcycle.conductivity(LABELS, phases, axes=[1], fields=True, **keywords)
    assert result.conductivity == pytest.approx([np.nan, whole.conductivity[1], np.nan], rel=1e-5, nan_ok=True)
    assert [field is None for field in (*result.potential, *result.flux, *result.reports)] == [True, False, True] * 3
    assert result.potential[1].shape == LABELS.shape and not result.flux[1][LABELS == 0].any()
    mean = 9 * result.flux[1].mean(axis=(0, 1, 2))
    assert (
        mean == pytest.approx(whole.tensor[1], abs=1e-5)
        if periodic
        else mean[1] == pytest.approx(whole.conductivity[1], 1e-5)
    )


def test_ranges_of_grey_values_have_both_ends():
    grey = np.choose(LABELS, [39, RNG.integers(40, 90, LABELS.shape), RNG.integers(90, 256, LABELS.shape), 256])
    for phases in {(40, 89): 1, range(90, 256): 5, "256..300": 0.2}, {(39.5, 89): 1, (90, 255): 5, (256, np.inf): 0.2}:
        assert vcycle.conductivity(grey, phases).conductivity == EXPECTED
    many = {label: PHASES.get(label % 4, 0) for label in range(400)}
    with pytest.warns(UserWarning, match="ignored the phase"):
        assert vcycle.conductivity(LABELS + 4 * RNG.integers(0, 100, LABELS.shape), many).conductivity == EXPECTED


def test_bad_requests_are_refused():
    assert_refused("overlaps", phases={(1, 2): 1, 2: 3})
    assert_refused("has no labels", phases={(2, 1): 1})
    assert_refused("one k", phases={1: (1, 2, 3)})
    assert_refused("both along and across", phases={1: (1, 0)})
    assert_refused("--directions", phases={1: (2, 1)})
    assert_refused(r"need \[12, 9, 7, 3\]", phases={1: (2, 1)}, directions=np.ones((3, 12, 9, 7)))
    assert_refused("direction is 0 at index", phases={1: (2, 1)}, directions=np.zeros((12, 9, 7, 3)))
    for spacing in (1, 2), (1, 0, 1), np.nan, []:
        assert_refused("spacing", spacing=spacing)
    for axes in [3], [], [-1], [0.5]:
        assert_refused("axes", axes=axes)
    for contact in {(1, 1): 1}, {(1, 2): -1}, {(1, 2): 1, (2, 1): 2}, {1: 2}:
        assert_refused("contact", contact=contact)
    assert_refused("--phase", phases=None, contact={(1, 2): 1})
    assert_refused("for files", channel=0)
    for keywords in {"contact": {(1, 7): 1}}, {"directions": (1, 0, 0)}:
        with pytest.warns(UserWarning, match="ignored the"):
            assert found(LABELS, **keywords).conductivity == pytest.approx(EXPECTED, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 2, "unit": "um"}},
        {
            "imagej": True,
            "resolution": (2, 4),
            "metadata": {"axes": "ZYX", "spacing": 2e-3, "unit": "um", "zunit": "mm"},
        },
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeZ": 2, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.5}},
        {
            "ome": True,
            "metadata": {"axes": "ZYX", "PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
            | {"PhysicalSizeY": 0.25, "PhysicalSizeX": 0.5},
        },
    ],
)
def test_the_declared_size_of_a_voxel_is_used_unless_one_is_given(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", LABELS, **options)
    declared, given = found(tmp_path / "a.tif"), found(tmp_path / "a.tif", spacing=1)
    assert declared.conductivity == pytest.approx(found(LABELS, spacing=(2, 0.25, 0.5)).conductivity, 1e-6)
    assert declared.spacing == pytest.approx([2, 0.25, 0.5]) and "2 × 0.25 × 0.5" in declared.notes[0]
    assert given.conductivity == EXPECTED and given.notes == []


def test_a_size_that_is_incomplete_or_absurd_is_noted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", LABELS, imagej=True, resolution=(2, 2), metadata={"axes": "ZYX", "unit": "um"})
    result = found(tmp_path / "a.tif")
    assert result.conductivity == EXPECTED and "only 2 of the axes" in result.notes[0]
    tifffile.imwrite(tmp_path / "a.tif", LABELS, imagej=True, metadata={"axes": "ZYX", "spacing": 0})
    with pytest.warns(UserWarning, match="--spacing"):
        assert found(tmp_path / "a.tif").conductivity == EXPECTED


@pytest.mark.parametrize("extension", ["tif", "PNG", "npy", "csv", "raw"])
def test_a_folder_of_slices_is_read_in_natural_order(tmp_path, extension):
    save = {
        "npy": np.save,
        "csv": lambda path, page: np.savetxt(path, page, "%d", ","),
        "raw": lambda path, page: page.tofile(path),
    }
    for number, page in enumerate(LABELS):
        save.get(extension, lambda path, page: Image.fromarray(page).save(path))(
            tmp_path / f"s{number}.{extension}", page
        )
    for name in "scan.log", "notes.txt", "Thumbs.db", f"._s1.{extension}":
        (tmp_path / name).write_text("no slice")
    keywords = {"shape": LABELS.shape} if extension == "raw" else {}
    result = found(tmp_path, **keywords)
    assert result.conductivity == EXPECTED and result.notes == []
    (tmp_path / f"s5.{extension}").unlink()
    if keywords:
        assert_refused("has 11 slices", tmp_path, **keywords)
        assert_refused("--shape", tmp_path)
    else:
        assert f"s6.{extension} for the slice after s4" in found(tmp_path).notes[0]


def test_a_folder_that_is_no_stack_is_refused(tmp_path):
    assert_refused("without slices", tmp_path)
    tifffile.imwrite(tmp_path / "s1.tif", LABELS[0])
    for other, words in (LABELS[0, 1:], r"s2.tif: has shape \[8, 7\], but s1.tif"), (LABELS, "must be one slice"):
        tifffile.imwrite(tmp_path / "s2.tif", other)
        assert_refused(words, tmp_path)
    Image.fromarray(LABELS[0]).save(tmp_path / "preview.png")
    assert_refused("one format", tmp_path)


@pytest.mark.parametrize("dtype", ["uint8", "i1", ">u2", np.int32, "float32"])
def test_raw_voxels(tmp_path, dtype):
    LABELS.astype(dtype).tofile(tmp_path / "a.raw")
    assert found(tmp_path / "a.raw", shape=LABELS.shape, dtype=dtype).conductivity == EXPECTED
    assert_refused("--shape", tmp_path / "a.raw")
    assert_refused("--shape", tmp_path / "a.raw", dtype=dtype)
    assert_refused("--dtype of", tmp_path / "a.raw", shape=LABELS.shape, dtype="f8")
    assert_refused("has no header", tmp_path / "a.raw", shape=(12, 9, 8), dtype=dtype)


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("ZCYX", {"imagej": True}),
        ("ZCYX", {"imagej": True, "truncate": True}),
        ("ZCYX", {"ome": True, "photometric": "minisblack"}),
        ("CZYX", {"ome": True, "photometric": "minisblack"}),
        ("CZYX", {"photometric": "minisblack"}),
        ("ZYXS", {"photometric": "rgb"}),
        ("ZSYX", {"photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 4, "compression": "zlib"}),
    ],
)
def test_one_channel_of_several(tmp_path, axes, options):
    channels = np.stack([3 - LABELS, LABELS, LABELS[::-1] // 2], axes.replace("S", "C").index("C"))
    tifffile.imwrite(tmp_path / "a.tif", channels, metadata={"axes": axes}, **options)
    assert found(tmp_path / "a.tif", channel=1).conductivity == EXPECTED
    assert_refused("--channel N", tmp_path / "a.tif")
    assert_refused("the last is 2", tmp_path / "a.tif", channel=3)


def test_one_colour_of_a_png_and_an_array_in_fortran_order(tmp_path):
    Image.fromarray(np.dstack(LABELS[:3])).save(tmp_path / "a.png")
    assert found(tmp_path / "a.png", channel=2).conductivity == found(LABELS[2]).conductivity
    np.save(tmp_path / "a.npy", np.asfortranarray(LABELS))
    assert found(tmp_path / "a.npy").conductivity == EXPECTED
