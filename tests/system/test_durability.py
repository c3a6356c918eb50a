"""What must be on the disk before a write returns. A power cut cannot be staged, so the system calls are watched."""

import os

from kustream.system.files import write_atomically


def test_the_content_is_synced_before_it_gets_its_name_and_the_folder_after(tmp_path, monkeypatch):
    def fsync(descriptor):
        status = os.fstat(descriptor)
        what = "folder" if status.st_ino == tmp_path.stat().st_ino else f"{status.st_size} bytes"
        synced.append((what, "named" if path.exists() else "not yet named"))

    path, synced = tmp_path / "product", []
    monkeypatch.setattr(os, "fsync", fsync)
    write_atomically(path, b"content")
    assert synced == [("7 bytes", "not yet named"), ("folder", "named")]
