"""Files that are hashed in the background."""

import hashlib

import pytest

import gpurecon as gr
from gpurecon.jobs.results import checksums


def test_large_and_small_files_get_their_hashes(tmp_path):
    contents = {tmp_path / "large": b"\1" * (1 << 24), tmp_path / "small": b"\2"}
    for path, content in contents.items():
        path.write_bytes(content)
    found = checksums.Fingerprints([*contents, *contents])
    assert [own["sha256"] for own in found.values()] == [hashlib.sha256(own).hexdigest() for own in contents.values()]


def test_a_large_file_that_cannot_be_read_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(checksums, "_LARGE", 0)
    with pytest.raises(gr.InputError, match=f"{tmp_path.name}: this is a folder"):
        dict(checksums.Fingerprints([tmp_path]))
