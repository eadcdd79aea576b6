"""A seeded part of the summary's study, and its sentences against their definitions."""

import re
from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks.real_data import data_sets, halves, log_loss
from benchmarks.studies import study_summary as study
from benchmarks.studies.study_summary import follow, shares, summary
from tests.lightning.models import TASK, LossOnly, trainer
from tests.lightning.test_scaler import Passing
from tests.support import SHARED, needs_shared
from torch_rankece import CalibrationCallback, TemperatureScaler, calibrate
from torch_rankece._summary import numbers
from torch_rankece.functional import calibration_report, fit_calibration, fit_temperature


@pytest.mark.slow
@pytest.mark.parametrize("name", study.MISCALIBRATED)
def test_an_error_that_matters_is_never_waved_through(name):
    assert shares(study.MISCALIBRATED[name], 2)["none"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", study.OSCILLATING)
def test_nor_is_an_oscillating_one(name):
    found = shares(study.OSCILLATING[name], 10)
    assert found["found"] >= 0.4 and found["none, if found"] == found["slight"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", study.SLIGHT)
def test_a_slight_error_is_called_so(name):
    assert shares(study.SLIGHT[name], 1) == {
        "found": 1,
        "slight": 1,
        "none": 1,
        "none, if found": 1,
    }


@pytest.mark.slow
def test_few_calibrated_data_sets_get_a_finding():
    designs = [
        x
        for name, x in study.CALIBRATED.items()
        if not re.search("5,000|100 |images in|labels, n = 60", name)
    ]
    found = [shares(design, 6, seed)["found"] for seed, design in enumerate(designs)]
    assert sum(found) / len(found) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("name", study.TO_MEND)
def test_the_advice_gains_what_the_best_remedy_does(name):
    best, advised, _ = follow(study.TO_MEND[name], 10 if "600 " in name else 1)
    assert advised >= 0.9 * best > 0.018


@pytest.mark.slow
@needs_shared
def test_so_it_does_on_real_predictions_and_seldom_comes_again():
    files = [x for _, x in data_sets(SHARED / "data") if 1000 < x.preds.numel() <= 30_000]
    found = [follow(lambda x=x: x, 1) for x in files if x.target.ndim == 1]
    assert all(advised >= 0.9 * best for best, advised, _ in found if best >= 0.02)
    assert sum(again for _, _, again in found) <= len(found) / 5


@pytest.mark.slow
@needs_shared
def test_following_the_advice_on_one_half_of_a_real_file_leaves_the_other_no_worse():
    advised = {}
    for name, data in data_sets(SHARED / "data"):
        gains = []
        for _ in range(1 + 600 // len(data.target)):  # A few dozen rows say little in one split.
            first, second = halves(data)
            if remedy := study.advice(first):
                gains.append(log_loss(second) - log_loss(study.mended(first, second, remedy)))
        advised[name] = sum(gains)
    assert min(advised.values()) >= 0, advised
    assert sum(gain > 0 for gain in advised.values()) >= len(advised) - 2


@pytest.mark.slow
def test_the_gain_that_is_promised_for_new_data_is_what_a_fit_gives_there():
    design, promised, gained = partial(study.long_tail, classes=20, ratio=20), [], []
    new = design(50_000)
    for _ in range(6):
        data = design(1000)
        promised += figures(r"by about (\S+)%", summary(data))
        gained.append(100 - 100 * log_loss(study.mended(data, new, "shared")) / log_loss(new))
    assert sum(promised) / 6 == pytest.approx(sum(gained) / 6, abs=1)


@pytest.mark.slow
def test_a_model_that_only_the_matrix_mends_is_found_and_advised():
    data = study.confused(4000)
    assert "a matrix" in summary(data) and "An error" not in summary(
        study.mended(data, data, "shared")
    )


@pytest.mark.slow
def test_a_trial_finds_groups_whose_top_answers_hide_their_errors():
    top, lean = 0.4 + 0.3 * torch.rand(2000), torch.tensor([0.8, 0.2]).repeat(1000)
    true, model = (
        torch.stack([top, (1 - top) * x, (1 - top) * (1 - x)], 1).log() for x in (lean, 0.5)
    )
    data = study.in_groups(study.multiclass(true, model), 2)
    text = summary(data)
    assert text.startswith("An error was found within groups") and "no single group" in text
    assert study.advice(data) == "by group"
    assert not summary(data._replace(groups=None)).startswith("An error")
    assert not summary(study.mended(data, data, "by group")).startswith("An error")


@pytest.mark.slow
def test_no_fit_is_advised_for_calibrated_groups_of_two_images():
    torch.manual_seed(0)  # where the fits for each group gain much by chance
    assert study.advice(study.CALIBRATED["30 images in 15 groups, robust"]()) is None


@pytest.mark.slow
def test_a_stricter_confidence_level_binds_the_trials_too():
    drawn = [study.distorted((300,), lambda x: 0.8 * x) for _ in range(60)]
    texts = ((x, summary(x)) for x in drawn)
    by_trial = [
        x
        for x, text in texts
        if text.startswith("An error") and calibration_report(*x[:2], **x.options)["pvalue"] > 0.05
    ]
    assert by_trial
    for x in by_trial:
        assert "An error" not in summary(
            x._replace(options=x.options | {"confidence_level": 0.9999})
        )


def figures(pattern, text):
    return [float(x.replace(",", "")) for x in re.search(pattern, text).groups()]


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_the_counts_and_the_gain_are_those_of_the_data_and_of_the_fit(robust):
    data = study.rare_events(0.005, 3, 20_000, robust=robust)
    text, fit = summary(data), fit_calibration(*data[:2], from_logits=True)
    counts = figures(r"positives to be (\d+), and it was (\d+)", text)
    assert counts == [round(float(x)) for x in (data.preds.sigmoid().sum(), data.target.sum())]
    gain = 1 - fit.after["log_loss"] / fit.before["log_loss"]
    assert (
        fit.method == "shift"
        and f"a shift of the logits should lower the log loss by about {numbers.percent(gain)}."
        in text
    )


@pytest.mark.parametrize("shape", [(4000,), (4000, 3)])
def test_an_infinite_loss_gets_no_figure_and_the_fit_ends_it(shape):
    data = study.distorted(shape, torch.clone, scale=1)
    options, target, binary = data.options | {"from_logits": False}, data.target, len(shape) == 1
    probs = data.preds.sigmoid() if binary else data.preds.softmax(1)
    probs[:20], target[:20] = 0 if binary else torch.eye(3)[0], 0  # They are certain, and right.
    data = study.DataSet(probs, target, options)
    assert "exactly 0" not in summary(data)
    target[:20] = 1
    for text in summary(data), *([summary(data, of_report=True)] if binary else []):
        assert "exactly 0" in text and "call calibrate" in text and "log loss by" not in text
    assert (study.mended(data, data, "shared").preds > 0).all()


def test_class_bias_is_an_error_though_the_top_answer_shows_none():
    y = (torch.rand(5000) < 0.1).long()
    logits, options = (
        1.2 * (torch.randn(5000, 2) + 1.2 * torch.eye(2)[y]),
        TASK | {"num_classes": 2, "from_logits": True},
    )
    text = summary(data := study.DataSet(logits, y, options))
    assert text.startswith("An error was found: the model favours")
    found = figures(r"class 1 is predicted too often \((\S+)% predicted, (\S+)% seen", text)
    assert found == pytest.approx(
        [100 * float(x.mean()) for x in (logits.softmax(1)[:, 1], y.float())], abs=0.5
    )
    fit = fit_calibration(logits, y, **options)
    accuracy = [100 * x["accuracy"] for x in (fit.before, fit.after)]
    assert figures(r"accuracy goes from (\S+)% to (\S+)%", text) == pytest.approx(
        accuracy, abs=0.06
    )

    of_state = summary(data, of_report=True)
    assert "Only the top answer was checked" in of_state and "none is needed" not in of_state
    classwise = summary(data._replace(options=options | {"mode": "classwise"}), of_report=True)
    assert "no fit was tried" in classwise and "call calibrate" in classwise


def test_few_events_are_too_little_data():
    text = summary(study.DataSet(torch.full((2000,), 0.004), torch.arange(2000) % 250 == 0, {}))
    assert "too little data" in text.splitlines()[0] and "twofold" in text


def test_an_oscillating_error_gets_rank_eces_size_as_its_least():
    data = study.wave(6000, 1000, 0.19)
    (least,) = figures(r"at least (\S+) percentage points by rankECE", summary(data))
    low = 100 * calibration_report(*data[:2], from_logits=True)["rank_ece_low"].sqrt()
    assert low - 1 < least <= low < 19


@pytest.mark.slow
def test_an_interval_from_zero_is_an_uncertain_size():
    texts = [summary(study.distorted((300,), lambda x: 1.4 * x)) for _ in range(15)]
    assert any("Size: uncertain, and up to" in text for text in texts)
    assert not any("about 0 " in text or "interval 0 to" in text for text in texts)


@pytest.mark.parametrize(
    ("pair", "printed"),
    [
        ((0.32, 0.1), ("32%", "10%")),
        ((0.1021, 0.1), ("10.2%", "10.0%")),
        ((0.9995, 0.995), ("99.950%", "99.50%")),
    ],
)
def test_two_shares_differ_in_print(pair, printed):
    assert numbers.percents(*pair) == printed


def printed_by(capsys, run, *arguments):
    run(*arguments, verbose=False)
    return capsys.readouterr().out


@pytest.mark.slow
def test_the_callback_says_what_state_its_scaler_is_in(capsys):
    logits, y = study.distorted((3000, 4), lambda x: 2 * x)[:2]
    data, model, scaler = DataLoader([(logits.float(), y)], None), LossOnly(), TemperatureScaler()
    options = {"output_of": "", "from_logits": True, "summary": True}
    run = trainer(CalibrationCallback(**TASK, **options, scaler=scaler))
    said = partial(printed_by, capsys)
    assert re.search("holds no fit.*\nNext step: load the checkpoint", said(run.test, model, data))
    for stage in run.validate, run.test:
        text = said(stage, model, data)
        assert "nothing applies it" in text and "call calibrate" in text
    calibrate(model, data, **TASK)
    assert "none is needed" in said(run.test, model, data)

    run = trainer(CalibrationCallback(**TASK, scaler="scaler", summary=True))
    text = said(run.test, Passing(), data)
    assert "The scaler holds no fit." in text and "left this error" not in text


def test_what_a_scaler_leaves_is_found_in_the_test(capsys):
    logits, y = study.long_tail(4000, 4, 20)[:2]
    data, model = DataLoader([(logits.float(), y)], None), Passing()
    run = trainer(CalibrationCallback(**TASK, scaler="scaler", summary=True))
    assert "from before the scaler" in printed_by(capsys, run.validate, model, data)
    assert "the scaler left this error" in printed_by(capsys, run.test, model, data)


def test_the_guides_rule_keeps_the_old_decisions_after_shifts():
    logits, y, options = study.long_tail(4000, 4, 20)[:3]
    result = fit_calibration(logits, y, method="temperature_shift", **options)
    old, new = logits.argmax(1), result(logits)
    assert torch.equal((new - result.shift).argmax(1), old)
    right, rare = (old == y, new.argmax(1) == y), y == y.bincount().argmin()
    assert right[1].sum() > right[0].sum() and right[1][rare].sum() < right[0][rare].sum()


def test_a_scaler_before_a_log_softmax_gives_the_fitted_loss():
    logits, y, options = study.distorted((3000, 4), lambda x: 2 * x)[:3]
    fit, scaler = fit_temperature(logits.log_softmax(1), y, **options), TemperatureScaler().eval()
    scaler.set(fit)
    loss = torch.nn.functional.nll_loss(scaler(logits).log_softmax(1), y)
    assert float(loss) == pytest.approx(float(fit["scaled_log_loss"]), abs=1e-5)
