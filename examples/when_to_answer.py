"""Calibrate a model's confidence in its answers, and find the threshold below which to abstain.

Pass an .npz file with `preds`, the confidence in each answer, and `target`, whether that was right.
Without one, a small forest learns scikit-learn's digits.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from torch_rankece.functional import binned_ece, fit_calibration, selective_report
from torch_rankece.plot import plot_risk_coverage


def on_digits() -> dict[str, np.ndarray]:
    split = train_test_split(*load_digits(return_X_y=True), train_size=100, random_state=0)
    x_train, x_test, y_train, y_test = split
    probs = RandomForestClassifier(random_state=0).fit(x_train, y_train).predict_proba(x_test)
    return {"preds": probs.max(1), "target": probs.argmax(1) == y_test}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=np.load)
    parser.add_argument("--max-risk", type=float, default=0.05)
    args = parser.parse_args()
    data = on_digits() if args.file is None else args.file
    raw, right = torch.tensor(data["preds"]), torch.tensor(data["target"]).bool()
    torch.manual_seed(0)
    fit, choose, test = torch.randperm(len(raw)).tensor_split(3)

    confidence = fit_calibration(raw[fit], right[fit], task="confidence")(raw)
    before, after = (binned_ece(x[test], right[test], norm="l1") for x in (raw, confidence))
    print(f"On new data, calibrating takes the ECE from {before:.1%} to {after:.1%}.")

    options = {"task": "confidence", "max_risk": args.max_risk}
    report = selective_report(confidence[choose], right[choose], **options)
    print(f"The confidence tells right from wrong with an AUROC of {report['auroc']:.2f}.")
    if report["threshold"].isinf():
        print(f"No threshold can promise a risk of {args.max_risk:g}.")
    else:
        answered = confidence[test] >= report["threshold"]
        coverage, risk = answered.double().mean(), 1 - right[test][answered].double().mean()
        print(f"Answer from a confidence of {float(report['threshold'])}.")
        print(f"On new data that answers {coverage:.1%}, and {risk:.1%} of those are wrong.")

    Path("outputs").mkdir(exist_ok=True)
    figure, _ = plot_risk_coverage(confidence[choose], right[choose], **options)
    figure.savefig("outputs/risk_coverage.png")
    print("The figure is in outputs/risk_coverage.png.")
