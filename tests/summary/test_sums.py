import numpy as np
import pytest
import torch

from torch_rankece._inputs.options.shared import Options
from torch_rankece._measures.group_report import report_type
from torch_rankece._measures.report import FINDINGS


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("slope", "shift"), [(2, 0), (0.5, 0), (1, -1), (1.5, 2)])
def test_the_score_is_raos_statistic_without_the_certain_predictions(robust, slope, shift):
    true = torch.randn(2000, dtype=torch.float64)
    preds, target = (slope * true + shift).sigmoid(), torch.bernoulli(true.sigmoid()).long()
    preds[:20] = 1
    z, y = preds[20:].numpy(), target[20:].numpy()
    x = np.stack([np.ones_like(z), np.log(z / (1 - z))])
    gradient, information = x @ (y - z), (x * z * (1 - z)) @ x.T

    report, options = report_type(robust)(keys=[FINDINGS]), Options.of("a test", {})
    found = report.evaluate(report.samples_of(options, report.batch(options, preds, target)))
    expected = gradient @ np.linalg.solve(information, gradient)
    assert float(found.results.values["score"]) == pytest.approx(expected, rel=0.02)
