"""Print a LaTeX table of several models, and save their reliability diagram for a paper's column.

Pass an .npz file with `preds`, each model's confidence in its answer, and `target`, whether that
was right, both with a column for each model. Without one, four models learn scikit-learn's digits.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import MultinomialNB
from sklearn.neighbors import KNeighborsClassifier

from torch_rankece.functional import calibration_table
from torch_rankece.plot import plot_reliability


def on_digits() -> tuple[list[str], np.ndarray, np.ndarray]:
    split = train_test_split(*load_digits(return_X_y=True), train_size=200, random_state=0)
    x_train, x_test, y_train, y_test = split
    models = {
        "Logistic": LogisticRegression(max_iter=1000),
        "Forest": RandomForestClassifier(random_state=0),
        "Naive Bayes": MultinomialNB(),
        "Neighbours": KNeighborsClassifier(10),
    }
    probs = np.stack([x.fit(x_train, y_train).predict_proba(x_test) for x in models.values()], 1)
    return list(models), probs.max(2), probs.argmax(2) == y_test[:, None]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=np.load)
    parser.add_argument("--names", nargs="+", help="a name for each column of the file")
    args = parser.parse_args()
    if args.file is None:
        names, confidence, right = on_digits()
    else:
        confidence, right = args.file["preds"], args.file["target"]
        names = args.names or [f"Model {k + 1}" for k in range(confidence.shape[1])]
    models, target = (dict(zip(names, x.T, strict=True)) for x in (confidence, right))
    options = {"task": "confidence", "n_bins": 10}

    table = pd.DataFrame(calibration_table(models, target, **options)).set_index("model")
    percent = 100 * table[["accuracy", "ece", "ece_low", "ece_high"]]
    print(percent.to_latex(float_format="%.2f", escape=True, index_names=False))

    figure, ax = plt.subplots(figsize=(3.25, 3), layout="constrained")
    for name in names:
        plot_reliability(models[name], target[name], ax=ax, label=name, legend="label", **options)
    ax.set_title("")
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/reliability.pdf")
    print("The figure is in outputs/reliability.pdf.")
