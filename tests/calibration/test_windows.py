import csv
import gzip
import io
import json
import re

import datasets
import pytest
from tiny import VOCABULARY, write_rows

from gptq2d_quant import UserError
from gptq2d_quant.calibration import text_files
from gptq2d_quant.calibration.windows import Tokens, read_windows
from gptq2d_quant.settings.schema import Source

TEXTS = [
    'Café, "quoted"; and more',
    "two\nlines",
    "NA",
    "007",
    "a\ttab",
    "naïve € long " * 9 + "end",
]
ROWS = [{"id": k, "text": text} for k, text in enumerate(TEXTS)]
PLAIN = "".join(text + "\n" for text in TEXTS)
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def table(separator=",", header=("id", "text")):
    text = io.StringIO()
    rows = [list(row.values())[-len(header) :] for row in ROWS]
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


@pytest.fixture(scope="module")
def tokens(models):
    return Tokens(models(), VOCABULARY)


@pytest.fixture
def text_of(tokens):
    def read(path, **options):
        windows = read_windows([Source(path=str(path), **options)], tokens, 16, 1000)
        assert all(len(window) == 16 for window in windows[:-1])
        return tokens.tokenizer.decode([token for window in windows for token in window.tolist()])

    return read


FORMS = {
    "a.txt": PLAIN,
    "paragraphs.txt": "\n\n".join(TEXTS),
    "a.jsonl": LINES,
    "lines.json": LINES,
    "strings.jsonl": "".join(json.dumps(text) + "\n" for text in TEXTS),
    "blank.jsonl": '\n{"text": null}\n{"text": ""}\n'
    + LINES.replace('"text"', '"Text"', 2)
    + "\n\n",
    "a.json": json.dumps(ROWS, indent=2),
    "compact.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"name": "x", "data": ROWS}),
    "columns.json": json.dumps({"text": TEXTS, "id": list(range(6))}),
    "one.json": json.dumps({"text": PLAIN}),
    "unusual.jsonl": LINES.replace('"text"', '"passage"'),
    "a.csv": table(),
    "A.CSV": table(header=("ID", " Text ")),
    "semicolons.csv": table(";"),
    "lone.csv": table(";", ("text",)),
    "titled.csv": "sep=;\nExport of our text, 2024\n\n" + table(";") + ";\n\n",
    "spaced.csv": re.sub(r"(?m)^(\d|id),", r"\1, ", table()),
    "a.tsv": table("\t"),
}
SAVINGS = {
    "utf-8": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_tokens(name, text_of, tmp_path):
    for saving, encode in SAVINGS.items():
        path = tmp_path / (name + ".gz" * (saving == "gzip"))
        path.write_bytes(encode(FORMS[name]))
        assert text_of(path) == PLAIN, saving


def test_parquet_folders_and_data_sets(text_of, tmp_path):
    data = datasets.Dataset.from_list(ROWS)
    data.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.parquet.gz").write_bytes(gzip.compress((tmp_path / "a.parquet").read_bytes()))
    data.save_to_disk(tmp_path / "saved")
    datasets.DatasetDict(train=data, test=data.select([0])).save_to_disk(tmp_path / "splits")
    (tmp_path / "folder" / "b").mkdir(parents=True)
    (tmp_path / "folder" / "README.md").write_text("not data")
    (tmp_path / "folder" / "a.txt").write_text("\n".join(TEXTS[:2]), encoding="utf-8")
    write_rows(tmp_path / "folder" / "b" / "c.jsonl", ROWS[2:])
    for name in ("a.parquet", "a.parquet.gz", "saved", "splits", "folder"):
        assert text_of(tmp_path / name) == PLAIN, name
    with pytest.raises(UserError, match=r"no split 'dev'.*train, test"):
        text_of(tmp_path / "splits", split="dev")


def test_a_hub_data_set_is_streamed(text_of, tmp_path, monkeypatch):
    """Through `datasets` itself, on a local folder that is laid out like a Hub repository."""
    write_rows(tmp_path / "x.jsonl", [{"title": "t", "words": text} for text in TEXTS])
    card = "---\nconfigs: [{config_name: en, data_files: [{split: dev, path: x.jsonl}]}]\n---\n"
    (tmp_path / "README.md").write_text(card)
    load, calls = datasets.load_dataset, []

    def from_folder(name, *args, **kwargs):
        calls.append((name, kwargs["streaming"]))
        return load(str(tmp_path), *args, **kwargs)

    monkeypatch.setattr(datasets, "load_dataset", from_folder)
    assert text_of("org/name", dataset_config="en", split="dev", column="words") == PLAIN
    assert calls == [("org/name", True)]
    with pytest.raises(UserError, match=r"org/name.*'fr'"):
        text_of("org/name", dataset_config="fr")


def test_windows_1252_is_named_or_stated(text_of, tmp_path):
    (tmp_path / "a.txt").write_bytes(("\n" + PLAIN).encode("cp1252"))
    with pytest.raises(UserError, match=r"line 2: not utf-8.*--encoding"):
        text_of(tmp_path / "a.txt")
    assert text_of(tmp_path / "a.txt", encoding="cp1252") == PLAIN


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"input_ids": [5]}\n{"input_ids": [5, 260]}', "a.jsonl, line 2: token id 260"),
        ("a.jsonl", '{"input_ids": [5, -100]}', "line 1: token id -100"),
        ("a.jsonl", '{"input_ids": [5, 6.5]}', "line 1: expected text"),
        (
            "a.jsonl",
            '{"text": "a"}\n\n{"text": "b\n{"text": "c"}',
            "a.jsonl, line 3: not valid JSON",
        ),
        ("a.jsonl", '{"text": "a"}\n{"other": "b"}', "line 2: no 'text'"),
        ("a.jsonl", '{"text": "a", "text": "b"}', "key text repeats"),
        ("a.jsonl", '{"text": "\\ud800"}', "surrogate"),
        ("a.jsonl", '{"q": "a", "r": "b"}', "'q', 'r'; choose one with --column"),
        ("a.jsonl", '{"messages": [{"content": "a"}]}', "line 1: a message needs role"),
        ("a.json", "[" * 100_000, "not usable JSON"),
        ("a.jsonl", "", "a.jsonl is empty"),
        ("a.csv", "text\n", "a.csv is empty"),
        ("a.csv", "q,r\na,b\n", "'q', 'r'; choose one with --column"),
        ("a.csv", "id,text\n1,a,b\n", "line 2: 3 cells under 2"),
        ("a.csv", 'id,text\n1,"open\n2,b\n', "line 2: broken quoting"),
        ("a.csv", "text,Text\na,b\n", "heading repeats"),
        ("a.txt", "plain text then\0binary", "NUL"),
        ("a.parquet", "text", "cannot read .*a.parquet"),
        ("a.xlsx", "text", "unknown kind of file"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_data_is_named(name, content, message, text_of, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(UserError, match=message):
        text_of(tmp_path / name)


def test_a_huge_row_is_split_up_to_the_limit(text_of, tmp_path, monkeypatch):
    row = "word " * 3000 + "end"
    path = write_rows(tmp_path / "a.jsonl", [{"text": row}] * 2)
    assert text_of(path).startswith(row + "\n")
    monkeypatch.setattr(text_files, "MAX_ROW", 1000)
    with pytest.raises(UserError, match="line 1: over the limit"):
        text_of(path)


def test_only_what_is_needed_is_read(tokens, tmp_path):
    (tmp_path / "a.jsonl").write_text(LINES * 100 + "broken")
    assert len(read_windows([Source(path=str(tmp_path / "a.jsonl"))], tokens, 16, 5)) == 5


def test_sources_mix_by_weight(tokens, tmp_path):
    files = [write_rows(tmp_path / f"{k}.jsonl", [{"input_ids": [k] * 400}]) for k in (7, 8)]
    sources = [
        Source(path=str(file), weight=weight) for file, weight in zip(files, (3, 1), strict=True)
    ]
    assert [int(window[0]) for window in read_windows(sources, tokens, 16, 12)].count(8) == 3


def test_every_window_starts_with_bos_where_the_tokenizer_wants_it(models, tmp_path):
    tokens = Tokens(models(bos=True), VOCABULARY)
    for rows in (ROWS, [{"input_ids": [1] + [9] * 15}, {"input_ids": [9] * 40}]):
        windows = read_windows(
            [Source(path=str(write_rows(tmp_path / "a.jsonl", rows)))], tokens, 16, 99
        )
        assert len(windows) > 2
        assert all(window[0] == 1 and 1 not in window[1:] for window in windows)


def test_chat_rows_get_the_template_and_special_tokens_once(models, tmp_path):
    tokens = Tokens(models(bos=True), VOCABULARY)
    usual = {
        "messages": [
            {"role": "user", "content": "hi"},
            {"role": "assistant", "content": [{"text": "yo"}]},
        ]
    }
    share_gpt = {
        "conversations": [{"from": "human", "value": "hi"}, {"from": "gpt", "value": "yo"}]
    }
    for row in (usual, share_gpt):
        (window,) = read_windows(
            [Source(path=str(write_rows(tmp_path / "a.jsonl", [row])))], tokens, 64, 9
        )
        assert tokens.tokenizer.decode(window) == "<s>[user]hi</s>[assistant]yo</s>"
