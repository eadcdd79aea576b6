"""How well does a language model know when its next token is right? Tested by sequence.

Needs transformers, and downloads the model once.
"""

import argparse
import codecs
import unicodedata
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_rankece import RobustReport

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: Path, encoding: str | None) -> list[str]:
    data = path.read_bytes()
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    text = data.decode(encoding or marked).removeprefix("\ufeff")
    if "\0" in text:
        raise UnicodeError("it holds NUL characters, as UTF-16 would")
    text = unicodedata.normalize("NFC", text)  # or the two spellings of é would be other tokens
    return [line.strip() for line in text.splitlines() if line.strip()]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="a file with one independent text a line")
    parser.add_argument("--encoding", help="by default UTF-8, or what a byte-order mark says")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--lines", type=int, default=300, help="the most to read")
    parser.add_argument("--tokens", type=int, default=64, help="the most to score in each")
    args = parser.parse_args(argv)
    try:
        lines = read_lines(args.text, args.encoding)[: args.lines]
    except (UnicodeError, LookupError) as error:
        parser.error(f"cannot decode {args.text}: {error}. Pass --encoding, such as cp1252.")
    except OSError as error:
        parser.error(f"cannot read {args.text}: {error.strerror}")
    if len(lines) < 2 or args.tokens < 2:
        parser.error(f"it takes at least two lines of two tokens; got {len(lines)} lines")

    device = "cuda" if torch.cuda.is_available() else "cpu"
    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="right")
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained(args.model).to(device).eval()
    report = RobustReport(
        task="multiclass",
        num_classes=model.config.vocab_size,
        from_logits=True,
        class_dim=-1,
        next_token=True,
        ignore_index=-100,
    )
    cut = {"padding": True, "truncation": True, "max_length": args.tokens, "return_tensors": "pt"}
    for start in range(0, len(lines), 8):
        batch = tokenizer(lines[start : start + 8], **cut).to(device)
        with torch.inference_mode():
            logits = model(**batch).logits
        report.update(logits, batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100))

    x = report.compute()
    error, low, high = (100 * x[f"multiscale_ece{end}"].sqrt() for end in ("", "_low", "_high"))
    print(f"{x['n']:,.0f} tokens in {len(lines):,} sequences")
    print(f"Error in points of probability: {error:.1f} ({low:.1f} to {high:.1f})")
    print(f"Confidence less accuracy: {x['bias']:+.4f}; ECE {x['ece']:.4f}; p = {x['pvalue']:.2g}")


if __name__ == "__main__":
    main()
