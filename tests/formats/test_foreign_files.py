"""Files that are offered as text tables, and are none."""

import gzip

import numpy as np
import pytest

from bis.errors import BisError
from bis.formats.read_options import ReadOptions
from bis.formats.tables.table_files import read_table

NOISE = np.random.default_rng(0).bytes(9000)
TABLE = "id,x,y\né,1,2\n"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("scan.asd", b"as7" + NOISE, "ViewSpec"),
        ("scan.001", b"ASD" + bytes(480) + np.linspace(0, 1, 2151).tobytes(), "ASD spectrometer"),
        ("scan.0", b"\n\n\xfe\xfe" + NOISE, "OPUS"),
        ("scan.spc", NOISE, "SPC"),
        ("report.csv", b"%PDF-1.7\n1 0 obj\n", "PDF"),
        ("sites.csv.gz", gzip.compress(TABLE.encode()), "Unpack"),
        ("sites.rds", gzip.compress(NOISE), "write.csv"),
        ("log.txt", b"$GPGGA,101500,5209.3,N,00523.2,E\r\n$PDLM1,101500,21.4,0.3\r\n", "NMEA"),
        ("noise.dat", NOISE, "binary"),
        ("no_zeros.dat", NOISE.replace(b"\0", b""), "binary"),
        ("counts.dat", np.arange(4000, dtype="<i2").tobytes(), "binary"),
        ("floats.dat", np.linspace(0, 1, 500, dtype="<f4").tobytes(), "binary"),
        ("zeros.dat", bytes(100), "binary"),
    ],
    ids=lambda argument: argument if isinstance(argument, str) else "",
)
@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_it_is_named_and_is_not_asked_for_its_encoding(tmp_path, name, content, words, encoding):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(BisError, match=words) as refused:
        read_table(tmp_path / name, ReadOptions(encoding=encoding))
    assert "encoding" not in str(refused.value)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_of_any_width_is_read(tmp_path, encoding):
    (tmp_path / "t.asd").write_bytes(("ASD_" + TABLE).encode(encoding))
    assert list(read_table(tmp_path / "t.asd", ReadOptions(encoding=encoding)).cells[0]) == ["é"]
