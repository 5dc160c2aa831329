import csv
import json

import pyarrow as pa
import pytest
from pyarrow import parquet
from tiny import write_rows

from gptq2d_quant import UserError

ASK = {"role": "user", "content": "When?"}
TELL = {"role": "assistant", "content": "Noon."}
WRONG = {"role": "assistant", "content": "Never."}
SHARED = [{"from": "human", "value": "When?"}, {"from": "gpt", "value": "Noon."}]
CHAT = "<s>[user]When?</s>[assistant]Noon.</s>"
TOOLS = (
    "{% for t in tools or [] %}({{ t.function.name }}){% endfor %}"
    "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% for c in m.tool_calls or [] %}"
    "{% for k, v in c.function.arguments | items %}{{ k }}={{ v }};{% endfor %}"
    "{% endfor %}{% endfor %}"
)


@pytest.fixture
def stored(tmp_path):
    """The same rows in memory and in each kind of table."""

    def write(rows):
        parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
        with open(tmp_path / "a.csv", "w", newline="") as file:  # lists as pandas spells them
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        (tmp_path / "a.json").write_text(json.dumps(rows))
        write_rows(tmp_path / "a.jsonl", rows)
        return [rows, *(tmp_path / f"a.{kind}" for kind in ("jsonl", "json", "parquet", "csv"))]

    return write


@pytest.mark.parametrize(
    "row",
    [
        {"messages": [ASK, TELL], "prompt": "When?"},
        {"messages": json.dumps([ASK, TELL])},
        {"conversations": SHARED},
        {"dialog": [ASK, TELL], "origin": "harbour"},
        {"dialog": json.dumps(SHARED)},
        {"prompt": [ASK], "completion": [TELL]},
        {"prompt": "When?", "completion": "Noon."},
        {"instruction": "When?", "input": "", "output": "Noon."},
        {"input": "When?", "output": "Noon."},
        {"Question": "When?", "Answer": "Noon.", "score": 3},
        {"origin": "a harbour log", "chosen": [ASK, TELL], "rejected": [ASK, WRONG]},
        {"prompt": "When?", "chosen": [ASK, TELL], "rejected": [ASK, WRONG]},
        {"prompt": [ASK], "chosen": [TELL], "rejected": [WRONG]},
        {"prompt": "When?", "chosen": "Noon.", "rejected": "Never."},
    ],
    ids=lambda row: ",".join(row),
)
def test_chats_reach_the_template_whatever_their_shape(row, stored, text_of, tmp_path):
    rows = [{"id": f"row {k}"} | row for k in range(2)]
    for source in stored(rows):
        assert text_of(source) == CHAT * 2, source
    (tmp_path / "lone.json").write_text(json.dumps(rows[0]))
    assert text_of(tmp_path / "lone.json") == CHAT


def test_bare_messages(stored, text_of, tmp_path):
    assert text_of(write_rows(tmp_path / "lists.jsonl", [[ASK, TELL], SHARED])) == CHAT * 2
    for source in stored([ASK, TELL]):
        assert text_of(source) == CHAT
    rows = [{"chat_id": k} | one for k in range(2) for one in (ASK, TELL)]
    assert text_of(rows) == CHAT * 2
    assert text_of(rows[:2], column="content") == "When?</s>Noon."


def test_an_instruction_keeps_its_input_history_and_system_prompt(text_of):
    row = {"system": "Be terse.", "instruction": "Add", "input": "1+1", "output": "2"}
    assert text_of([row | {"history": [["When?", "Noon."]]}]) == (
        "<s>[system]Be terse.</s>[user]When?</s>[assistant]Noon.</s>"
        "[user]Add\n\n1+1</s>[assistant]2</s>"
    )
    assert text_of([{"system": "Be terse.", "conversations": SHARED}]) == (
        CHAT.replace("<s>", "<s>[system]Be terse.</s>")
    )
    assert text_of([[ASK, TELL | {"content": None}]]) == CHAT.replace("Noon.", "")
    assert text_of([{"a": "When?", "b": "Noon."}], column="a,b") == CHAT


def test_one_source_may_hold_several_kinds_of_row(text_of):
    rows = [{"text": "Ebb.", "messages": None}, {"text": None, "messages": [ASK, TELL]}]
    assert text_of(rows) == text_of(["Ebb.", [ASK, TELL]]) == "Ebb.</s>" + CHAT
    assert text_of([rows[0]] * 70 + [rows[1]]).endswith(CHAT)
    assert text_of([{"text": "Ebb."}] * 70 + [{"messages": [ASK, TELL]}]).endswith(CHAT)


def test_the_one_column_of_prose_is_taken_and_named(stored, read, text_of):
    notes = [None, "Calm sea", "风平浪静"]
    rows = [{"ref": f"r{k}", "note": note, "tags": ["a"]} for k, note in enumerate(notes)]
    rows = [row | {"note": row["note"] and row["note"] * 4} for row in rows]
    for source in stored(rows)[:4]:
        assert text_of(source) == "Calm sea" * 4 + "</s>" + "风平浪静" * 4
        assert "so 'note' is read" in read(source).warnings[0]


@pytest.mark.parametrize(
    "row",
    [
        {"id": "the first row", "turns": ["When is it?", "At noon."]},
        {"ref": "r1", "tokens": [5, 6, 7]},
        {"title": "Tide tables", "tokens": [5, 6, 7, 8, 9]},
        {"title": "Tide tables", "note": None},
        {"title": "Tide tables", "note": "Calm sea"},
        {"ref": "r1", "depth": 4},
        {"document": "log-1.pdf", "passage": "Calm sea"},
        {"text": "yes", "dialog": [ASK, TELL]},
        {"text": "Calm sea", "input_ids": [5, 6]},
        {"problem": "When?", "solution": "Look it up.", "answer": "Noon."},
    ],
    ids=lambda row: ",".join(row),
)
def test_where_two_readings_are_possible_the_column_is_asked_for(row, stored, read):
    for source in stored([row] * 3):
        with pytest.raises(UserError, match=f"{list(row)[-1]}'; choose one with --column"):
            read(source)


def test_masked_positions_are_dropped(stored, read):
    rows = [
        {"input_ids": [0] * 9 + [5, 6], "attention_mask": [0] * 9 + [1, 1]},
        {"input_ids": [7, 0, 8, 0], "attention_mask": [1, 1, 1, 0]},
        {"input_ids": [0, 0], "attention_mask": [0, 0]},
    ]
    batch = {key: [row[key] for row in rows] for key in rows[0]}
    for source in (*stored(rows), batch, [batch]):
        data = read(source)
        assert (data.windows[0].tolist(), data.warnings) == ([5, 6, 7, 0, 8], [])
    assert "add an attention_mask" in read([rows[0]["input_ids"]]).warnings[0]
    with pytest.raises(UserError, match="row 1: attention_mask must be a list as long"):
        read([{"input_ids": [5, 6], "attention_mask": [1]}])


def test_tools_and_their_calls_reach_the_template(stored, read, text_of, tokens_with):
    tools = [{"type": "function", "function": {"name": "tide"}}]

    def rows(spell):
        calls = [{"function": {"name": "tide", "arguments": spell({k: 1})}} for k in "ab"]
        return [{"tools": spell(tools), "messages": [{"role": "assistant", "tool_calls": calls}]}]

    tokens = tokens_with(TOOLS)
    for spell in (json.dumps, lambda value: value):
        for source in stored(rows(spell)):
            assert text_of(source, tokens) == "(tide)[assistant]a=1;b=1;"
    wants_text = tokens_with("{{ '>' + messages[0].tool_calls[0].function.arguments }}")
    assert text_of(rows(json.dumps), wants_text) == '>{"a": 1}'
    assert "no place for the rows' tools" in read(rows(json.dumps)).warnings[0]


def test_parts_come_as_the_template_takes_them(text_of, tokens_with):
    parts = [{"type": "text", "text": "Ebb."}, {"type": "image"}, {"type": "text", "text": "Flow."}]
    chat = [{"role": "user", "content": parts}, TELL]
    assert text_of([chat]) == "<s>[user]Ebb.\nFlow.</s>[assistant]Noon.</s>"
    by_parts = (
        "{% for m in messages %}{% for p in m.content %}<{{ p.text }}>{% endfor %}{% endfor %}"
    )
    assert text_of([chat], tokens_with(by_parts)) == "<Ebb.><Flow.><Noon.>"


def test_templates_that_are_elsewhere_missing_or_strict(read, text_of, tokens_with):
    rows = [{"system": "Be terse.", "prompt": "When?", "completion": "Noon."}] * 2
    none = tokens_with()
    assert text_of(rows, none) == "</s>".join(["Be terse.\n\nWhen?\n\nNoon."] * 2)
    assert "no chat template" in read(rows, none).warnings[0]
    beside = tokens_with()
    (beside.folder / "chat_template.json").write_text(json.dumps({"chat_template": TOOLS}))
    assert text_of([[ASK, TELL]], beside) == "[user]When?[assistant]Noon."
    check = "{% if messages[0].role != 'user' %}{{ raise_exception('Users first') }}{% endif %}"
    strict = tokens_with(check + "{{ strftime_now('%Y') }}" + TOOLS)
    assert text_of(rows[:1], strict) == "2025[user]Be terse.\n\nWhen?[assistant]Noon."
    with pytest.raises(UserError, match="row 1: the chat template says: Users first"):
        read([[TELL]], strict)
