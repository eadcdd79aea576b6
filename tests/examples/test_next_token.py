"""The next-token example, on DistilGPT-2."""

import re

import pytest
import torch

from tests.support import ROOT

transformers = pytest.importorskip("transformers")
next_token = pytest.importorskip("next_token")


@pytest.mark.slow
def test_it_agrees_with_scoring_each_line_alone(tmp_path, capsys):
    words = (ROOT / "README.md").read_text(encoding="utf-8").split()
    lines = [" ".join(words[9 * i : 9 * i + 3 + i % 7]) for i in range(24)]
    (tmp_path / "text.txt").write_text("\n\n".join(lines), encoding="utf-16")
    next_token.main(["text.txt", "--tokens", "16"])
    output = capsys.readouterr().out

    name, gaps = "distilbert/distilgpt2", []
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    for line in lines:
        ids = torch.tensor(tokenizer(line)["input_ids"][:16])
        confidence, top = model(ids[None]).logits[0, :-1].detach().softmax(1).max(1)
        gaps.append(confidence - (top == ids[1:]).float())
    gaps = torch.cat(gaps)
    assert f"{len(gaps)} tokens in 24 sequences" in output
    assert abs(float(re.search(r"accuracy: (\S+);", output)[1]) - gaps.mean()) < 1e-4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("café\nthé".encode("cp1252"), "--encoding"),
        ("a\nb".encode("utf-16-le"), "NUL"),
        (b"", "two lines"),
    ],
)
def test_what_cannot_be_read_says_why(content, message, tmp_path, capsys):
    (tmp_path / "text.txt").write_bytes(content)
    with pytest.raises(SystemExit):
        next_token.main(["text.txt"])
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_accents_are_composed(tmp_path):
    (tmp_path / "text.txt").write_text("cafe\u0301\r\nthé", encoding="utf-8-sig")
    assert next_token.read_lines(tmp_path / "text.txt", None) == ["caf\xe9", "th\xe9"]
