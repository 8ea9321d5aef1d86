import gzip
import io

import numpy as np
import pandas as pd
import pytest
from support import quiet

import indirect_nb as inb

CLEAN = "name,dose,n\nZoë,1.5,3\nAnn Lee,,4\nBo,-2.25,5\n"
TABLE = pd.DataFrame(
    {"name": ["Zoë", "Ann Lee", "Bo"], "dose": [1.5, np.nan, -2.25], "n": [3, 4, 5]}
)


def same(found, expected=TABLE):
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", mark).encode() for mark in ("\t", ";", " , ", "|", "\u00a0,")),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace("1.5", '"1,5"').replace("-2.25", '"\u22122,25"').encode(),
        b"sep=;\n" + CLEAN.replace(",", ";").encode(),
        *(
            CLEAN.replace(",,", f",{word},").encode()
            for word in ("NA", "n/a", ".", "NULL", "#N/A", "-", "None")
        ),
        '"","name","dose","n"\n"1","Zoë",1.5,3\n"2","Ann Lee",NA,4\n"3","Bo",-2.25,5\n'.encode(),
        "name\tdose\tn\n1\tZoë\t1.5\t3\n2\tAnn Lee\tNA\t4\n3\tBo\t-2.25\t5\n".encode(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(content):
    same(inb.read_table(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (f"Trial, May\n\n{CLEAN}".encode(), "line 3 as the header"),
        (f"Trial,,\n{CLEAN}".encode(), "line 2 as the header"),
    ],
)
def test_a_guess_is_announced(content, message):
    with pytest.warns(inb.IndirectWarning, match=message):
        same(inb.read_table(content))


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            b"a,b\n1,2\n3,4 mg\n5,6\n",
            "'b' is numeric, but the row on line 3 has '4 mg'",
            {"missing": "4 mg"},
        ),
        (b"a,b\n1,2\n3,4\n5,5+\n", "line 4", {"text": "b"}),
        (b'a,b\n1,"1,234"\n2,"5,678"\n', "decimals or thousands", {"decimal": ","}),
        (b"a;b\n1;1.234\n2;5.678\n", "decimals or thousands", {"decimal": "."}),
        (b"a;b\n1,5;2.5\n2,5;3.5\n", "mixes decimal marks", {"text": "b"}),
        (b"1,2\n3,4\n", "holds numbers", {"header": 1}),
        (b"id,b\n01,1\n001,2\n", "leading zeros", {"text": "id"}),
        ("имя,доза\nЮля,1\n".encode("cp1251"), "code page", {"encoding": "cp1251"}),
        (b"a,a\n1,2\n", "more than one column called 'a'", None),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells", None),
        (b"a,b\n1,2\n3,4\nSource: us\n", "Line 4 has 1 cells", None),
        (b"a,b\nx,2\ny,4\nTotal,6\n", "summary", None),
        (b'a,b\nx,"2\ny,4\nz,5\n', "quotation", None),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "damaged bytes, first on line 3", None),
        (b"", "no data", None),
        (b"a,b\n", "no rows", None),
        (b"PK\x03\x04broken", "Excel", None),
        (bytes(range(256)), "not CSV|code page|damaged", None),
    ],
)
def test_an_ambiguity_is_named_and_can_be_settled(content, message, cure):
    with pytest.raises(inb.DataError, match=message):
        inb.read_table(content)
    if cure:
        assert inb.read_table(content, **cure).shape[1] == 2


def test_values_that_must_not_be_lost():
    table = inb.read_table(
        b"drug,id,ok,sum\nnone,9007199254740993,TRUE,1 234.5\naspirin,NA,false,2\n"
    )
    assert table.drug.tolist() == ["none", "aspirin"]
    assert table.id[0] == 9007199254740993
    assert (table.ok.tolist(), table["sum"].tolist()) == ([True, False], [1234.5, 2])
    assert inb.read_table(b",x\nMazda,1\nFiat,2\n").index.tolist() == ["Mazda", "Fiat"]


def test_excel(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        TABLE.to_excel(book, sheet_name="trial", index=False, startrow=2, startcol=1)
        book.sheets["trial"]["A1"] = "A title"
        TABLE.assign(n=[1, "two", 3]).to_excel(book, sheet_name="typo", index=False)
    with pytest.raises(inb.DataError, match=r"'trial', 'typo'\. Choose with name="):
        inb.read_table(path)
    with quiet():
        same(inb.read_table(path.read_bytes(), name="trial"))
    with pytest.raises(inb.DataError, match="line 3 has 'two'"):
        inb.read_table(path, name="typo")


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version):
    table = TABLE.assign(arm=pd.Categorical(["z", "a", "z"], ["z", "a"]))
    table.to_stata(file := io.BytesIO(), write_index=False, version=version)
    same(inb.read_table(file.getvalue()), table)


def test_r_files(R, tmp_path):
    R.put(folder=str(tmp_path))
    R("d <- data.frame(name = c('Zoë', 'Ann Lee', 'Bo'), dose = c(1.5, NA, -2.25), n = 3:5)")
    R(
        "e <- data.frame(f = factor(c('b', NA), c('b', 'a')), k = c(NA, 1L), "
        "day = as.Date('2020-01-02')); e$y <- Surv(1:2, 0:1)"
    )
    R(
        "saveRDS(d, file.path(folder, 'd.rds')); save(d, e, file = file.path(folder, "
        "'both.RData'), compress = 'xz')"
    )
    same(inb.read_table(tmp_path / "d.rds"))
    with pytest.raises(inb.DataError, match="name="):
        inb.read_table(tmp_path / "both.RData")
    other = inb.read_table(tmp_path / "both.RData", name="e")
    assert list(other.f.cat.categories) == ["b", "a"]
    assert other.isna().to_numpy().sum() == 2
    assert (other.day[0], other.y[1]) == (pd.Timestamp("2020-01-02"), (2, 1))
    assert not R("exists('e', globalenv(), inherits = FALSE)")[0]


def test_the_size_limit(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(inb.tables.MOST_BYTES + 1)
    with pytest.raises(inb.DataError, match="limit of 200 MB"):
        inb.read_table(tmp_path / "huge.csv")
