"""Our NIfTI headers against nibabel's, and the voxels' order against NumPy's."""

import gzip
import itertools
import subprocess
import sys

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpurecon as gr
from gpurecon.io import nifti
from gpurecon.io.nifti_header import header_bytes
from gpurecon.io.voxels import contiguous, gzipped, in_file_order

VALUES = np.random.default_rng(0).uniform(0, 200, (5, 4, 3)).astype(np.float32)


def test_any_turn_or_mirror_has_a_qform_that_is_its_sform():
    turns = [*Rotation.create_group("O").as_matrix(), *Rotation.random(20, 0).as_matrix()]
    for turn, hand in itertools.product(turns, (1, -1)):
        affine = nibabel.affines.from_matvec(turn * [2, 3, 4 * hand], [7, -8, 9])
        header = nibabel.Nifti1Header(header_bytes(VALUES.shape, affine, "note")[:348], check=False)
        assert not header.diagnose_binaryblock(header.binaryblock)
        for found, code in header.get_qform(coded=True), header.get_sform(coded=True):
            assert code == 1 and np.abs(found - affine).max() < 1e-4


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "<i2", "<u2", "<i4", "<f4", ">f4", "<f8"])
def test_files_are_read_as_nibabel_reads_them(tmp_path, name, dtype):
    for values in VALUES, VALUES.astype(dtype), np.stack([VALUES, VALUES / 2], axis=3).astype(dtype):
        header = nibabel.Nifti1Header(endianness=">" if dtype[0] == ">" else "<")
        header.set_data_dtype(dtype)  # Floats that are stored as integers get a scale.
        nibabel.Nifti1Image(values, np.diag([2, -3, 4, 1]), header).to_filename(path := tmp_path / name)
        found = nifti.read_volume(path)
        assert np.array_equal(found.values, nibabel.load(path).get_fdata(dtype=np.float32))
        assert np.array_equal(found.affine, np.diag([-2, 3, 4, 1]))


def test_packed_voxels_that_end_early_are_refused(tmp_path):
    gr.write_image(path := tmp_path / "x.nii.gz", gr.Image(gr.ImageGrid(VALUES.shape, 2), VALUES))
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-4]))
    with pytest.raises(gr.InputError, match="not a whole NIfTI file"):
        gr.read_image(path)


@pytest.mark.parametrize("isal", [True, False])
def test_any_layout_is_written_with_x_fastest(monkeypatch, isal):
    if not isal:
        monkeypatch.setitem(sys.modules, "isal", None)
    volumes = [
        VALUES.transpose(order)[::-1, :, ::step] for order in itertools.permutations(range(3)) for step in (1, -2)
    ]
    tall = np.arange(900.0).reshape(2, 3, 150)
    for values in *volumes, np.stack([VALUES, -VALUES], axis=3), VALUES[:1, :, :1], tall:
        assert np.array_equal(contiguous(values), values) and contiguous(values).flags.c_contiguous
        assert gzip.decompress(b"".join(gzipped(in_file_order(values)))) == values.astype("<f4").tobytes("F")


def test_a_plain_command_imports_no_large_library(tmp_path):
    geometry = gr.RingGeometry(crystals=16, radius=45, bins=9, ring_positions=[-2, 2])
    gr.write_scan(tmp_path / "scan.hs", gr.Scan(geometry, np.ones(geometry.shape)))
    gr.write_image(tmp_path / "mu.nii.gz", gr.Image(gr.ImageGrid(VALUES.shape, 9), VALUES / 2000))
    code = "import sys, gpurecon.cli; assert not gpurecon.cli.main(sys.argv[1:]); print(*sys.modules)"
    words = ["reconstruct", "scan.hs", "--attenuation", "mu.nii.gz", "-o", "x.nii", "-o", "x.nrrd"]
    imported = subprocess.check_output([sys.executable, "-c", code, *words], cwd=tmp_path, text=True).split()
    assert "numpy" in imported and not {"nibabel", "pydicom", "nrrd", "scipy", "asyncio", "matplotlib"} & {*imported}
