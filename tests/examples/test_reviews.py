"""Reading review files."""

import pandas as pd
import pytest
import reviews

pytestmark = pytest.mark.slow

EXPECTED = reviews.Reviews(['"Great" café, really', "Bad; no"], [1, 0])
TSV = 'label\ttext\n1\t"Great" café, really\n0\tBad; no\n'
CSV = 'label,text\n1,"""Great"" café, really"\n0,Bad; no\n'


def read(tmp_path, content, **options):
    path = tmp_path / "reviews"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reviews.from_file(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        TSV,
        CSV,
        TSV.encode("utf-16"),
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        "My reviews\n\n" + TSV + "\t\n",
        TSV.replace("\n1", "\n1E+00"),
        TSV.partition("\n")[2],
        'label\ttext\n1\t"""Great"" café,\nreally"\n0\tBad; no\n',
        'id;Text;Label\n7;"""Great"" café, really";positive\n8;"Bad; no";0.0\n',
    ],
)
def test_the_forms_of_one_file(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_an_open_quote_does_not_swallow_the_next_review(tmp_path):
    assert read(tmp_path, '1\t"Fine\n0\tA 7"\n') == (['"Fine', 'A 7"'], [1, 0])


def test_options(tmp_path):
    assert read(tmp_path, TSV.encode("cp1252"), encoding="cp1252") == EXPECTED
    options = {"label_column": "stars", "text_column": "body", "labels": {"1": 0, "2": 1}}
    assert read(tmp_path, "body,stars\nGood,2\nBad,1\n", **options) == (["Good", "Bad"], [1, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TSV.encode("cp1252"), "Line 2.*--encoding"),
        (TSV + "5\tStars\n", "Line 4.*'5'"),
        (TSV + "1\t\n", "Line 4 has no text"),
        (CSV + "1,Good, and cheap\n", "Line 4 has 3 fields"),
        (CSV + '1,"Good\n', "unbalanced quotes"),
        ("stars,body\n1,Good\n", "--label-column"),
        ("", "no lines"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(("corpus", "texts"), [("amazon", {"T test"}), ("yelp", {"train", "test"})])
def test_a_local_folder_laid_out_like_the_hub(corpus, texts, tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    folder = tmp_path / "corpus"
    folder.mkdir()
    for split in "train", "test":
        columns = {"label": [0, 1], "title": "T", "content": split, "text": split}
        pd.DataFrame(columns).to_parquet(folder / f"{split}.parquet")
    found = reviews.from_hub(str(folder), *reviews.CORPORA[corpus][1:], most=10, seed=0)
    assert set(found.texts) == texts and sorted(set(found.labels)) == [0, 1]
