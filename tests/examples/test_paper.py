"""The paper's experiments in their quick modes."""

import curves
import pandas as pd
import power
import pytest
import scoring
import sentiment
import square_wave
import torch

pytestmark = pytest.mark.slow


def results(folder, name):
    assert (folder / "outputs" / f"{name}.png").stat().st_size > 10_000
    return pd.read_csv(folder / "outputs" / f"{name}.csv")


def test_curves(tmp_path):
    curves.main(["--quick"])
    table = results(tmp_path, "curves").query("n == 3000").set_index(["estimator", "curve"])
    rank = table.loc["rankECE"]
    assert len(rank) == 9 and ((rank.ratio - 1).abs() < 4 * rank.standard_error + 0.02).all()
    assert rank.true_error["Linear"] == pytest.approx(0.07 / 3)  # ∫ (0.3 - z/2)² dz
    assert table.ratio["K = 10", "Sawtooth"] < 0.8


def test_square_wave(tmp_path):
    square_wave.main(["--quick"])
    rank = results(tmp_path, "square_wave").query("estimator == 'rankECE'")
    slack = 4 * rank.standard_error
    assert rank.ratio.between(rank.rank_lower - slack, rank.rank_upper + slack).all()


def test_power(tmp_path):
    power.main(["--quick"])
    table = results(tmp_path, "power").query("panel == 'n'").set_index(["test", "curve"]).value
    assert len(table) == 7 * 4
    default = table["Adaptive (default)"]
    assert default["Calibrated"] <= 0.2 and default.drop("Calibrated").min() >= 0.8


@pytest.mark.parametrize(
    ("model", "probabilities", "positive"),
    [
        (0, [0.3, 0.7], 0.7),
        (1, [0.3, 0.7], 0.7),
        (2, [0.1, 0.3, 0.6], 0.6),
        (3, [0.05, 0.1, 0.15, 0.3, 0.4], 0.7),
    ],
)
def test_each_models_rule(model, probabilities, positive):
    logits, name = torch.tensor([probabilities]).log(), list(scoring.POSITIVE_CLASSES)[model]
    assert scoring.positive_probability(logits, name).item() == pytest.approx(positive)


def test_sentiment_with_the_real_model(tmp_path):
    """Downloads DistilBERT once. The reviews are made up, and a fifth are mislabelled."""
    pytest.importorskip("transformers")
    texts = ["I hate this awful thing", "I love this wonderful thing"]
    lines = [f"{(i % 2) ^ (i % 5 == 0)}\t{texts[i % 2]}, item {i}" for i in range(120)]
    (tmp_path / "$x$.tsv").write_text("\n".join(lines))
    sentiment.main(["$x$.tsv", "--quick"])
    table = results(tmp_path, "sentiment_distilbert__x_")
    assert table.reference[0] == pytest.approx(0.2**2, abs=0.005)

    (cache,) = (tmp_path / "outputs/scores").iterdir()
    written = cache.stat().st_mtime_ns
    sentiment.main(["$x$.tsv", "--quick"])
    assert cache.stat().st_mtime_ns == written
    assert results(tmp_path, "sentiment_distilbert__x_").equals(table)
