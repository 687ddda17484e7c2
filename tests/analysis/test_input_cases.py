"""Events that mean more than the experiment reads in them, and ids that several people share."""

import pytest

from stream_alloc import Engine
from tests.support import events as e
from tests.support.logs import begin_in_format_2

NIL = "00000000-0000-0000-0000-000000000000"
SPEND = {"range": [0, 5000], "deadline": 1, "missing": 0, "combine": "sum"}
DEVICE = {"levels": ["phone", "desktop"], "allow_missing": True, "allow_other": True}
SITE = {"site": {"levels": ["north", "south"]}}


def finished(events, state=None, **design):
    engine = Engine(e.experiment(edition=2, **design), e.SECRET, state)
    e.handle_all(engine, [*events, *(e.boundary(f"end {n}") for n in range(2))])
    return engine


def cautions(engine):
    return {each["kind"]: each["message"] for each in engine.results()["cautions"]}


def exported(engine, *columns):
    rows = engine.export().to_pylist()
    return {row["subject"]: [row[column] for column in columns] for row in rows}


@pytest.mark.parametrize(
    ("on_arrival", "on_outcomes", "named"),
    [
        ({}, [{"timestamp": "2025-11-28"}], "`timestamp` (in 1 outcome)"),
        ({}, [{"time": "last week"}], "`time` (in 1 outcome)"),
        ({}, [{"metric": "revenue"}, {"metric": "errors"}], "`metric` (in 2 outcomes, with two"),
        ({}, [{"name": "errors"}], "`name` (in 1 outcome)"),
        ({}, [{"censored": False}, {"censored": True}], "`censored` (in 2 outcomes, with two"),
        ({}, [{"censored": False}], "`censored` (in 1 outcome)"),
        ({"group": "class-1"}, [], "`group` (in 1 arrival)"),
        ({"covariates": {"school": 4}}, [], "`school` (in the covariates of 1 arrival)"),
        ({}, [{"currency": "JPY"}, {"currency": "EUR"}], "`currency` (in 2 outcomes, with two"),
        ({}, [{"unit": each} for each in ("g", "kg", "lb")], "`unit` (in 3 outcomes, with three"),
    ],
)
def test_a_field_that_is_not_read_is_named_until_it_is_declared(on_arrival, on_outcomes, named):
    outcomes = (e.outcome("u1", 20, id=n, **fields) for n, fields in enumerate(on_outcomes))
    events = [e.arrival("u1") | on_arrival, *outcomes]
    assert named in cautions(finished(events, outcome=SPEND))["unused_field"]
    declared = finished(events, outcome=SPEND, ignored_fields=[named.split("`")[1]])
    assert "unused_field" not in cautions(declared)


@pytest.mark.parametrize(
    ("covariates", "parts"),
    [
        ({"user": {"device": "phone"}}, ["`user`", "`device` is missing for 200 of 200"]),
        ({"device": 1}, ["`device` has none of its listed levels for 200 of 200"]),
    ],
)
def test_a_covariate_that_never_arrives_is_named_and_no_group_is_spoken_of(covariates, parts):
    arrivals = [e.arrival(n, **covariates) for n in range(200)]
    outcomes = [e.outcome(n, n % 2) for n in range(200)]
    engine = finished([*arrivals, *outcomes], covariates={"device": DEVICE})
    assert all(part in cautions(engine)["unused_field"] for part in parts)
    assert engine.results()["targeting"]["one_suits_all"] is None


@pytest.mark.parametrize("arrived", ["2026-03-02T10:00:00Z", 1772445600])
def test_a_window_leaves_out_an_old_order_and_takes_one_that_is_delivered_late(arrived):
    events = [
        *(e.arrival(subject) | {"time": arrived} for subject in ("u1", "u2")),
        e.outcome("u1", 300, id=1, time="2025-11-28T18:00:00Z"),
        e.outcome("u1", 20, id=2, time="2026-03-02T12:00:00+01:00"),
        *map(e.boundary, range(3)),
        e.outcome("u2", 50, id=3, time="2026-03-02T20:00:00Z"),
    ]
    engine = finished(events, outcome=SPEND | {"window": "1d"})
    assert exported(engine, "outcome") == {"u1": [20], "u2": [50]}


@pytest.mark.parametrize("primary", [{"name": "revenue"}, {}])
def test_a_second_metric_is_kept_apart_by_its_name(primary):
    outcomes = [e.outcome("u1", 40, id=1, **primary), e.outcome("u1", 1, id=2, name="errors")]
    design = {"outcome": SPEND | {"name": "revenue"}, "outcomes": {"errors": SPEND}}
    engine = finished([e.arrival("u1"), *outcomes], **design)
    assert exported(engine, "outcome", "errors") == {"u1": [40, 1]}


@pytest.mark.parametrize(("totals", "mean", "ratio"), [((10, 30), 20, 30), ((0, 0, 30), 10, 20)])
def test_a_mean_weighs_subjects_alike_and_a_ratio_of_sums_weighs_orders(totals, mean, ratio):
    made = {"of": "revenue", "range": [0, 100], "missing": 0}
    outcomes = {
        "orders": made | {"combine": "count"},
        "usual": made | {"combine": "mean"},
        "order_value": {"ratio": ["revenue", "orders"]},
    }
    events = []
    for n in range(40):  # turns give each treatment as many subjects of both kinds
        events.append(e.arrival(n))
        events += [e.outcome(n, each, id=i) for i, each in enumerate(totals if n < 20 else [50])]
    design = {"treatments": ["a", "b"], "allocation": {"max_imbalance": 1}}
    engine = finished(events, outcome=SPEND | {"name": "revenue"}, outcomes=outcomes, **design)
    assert [exported(engine, "usual")[each] for each in ("0", "39")] == [[mean], [50]]
    row = engine.results()["outcomes"]["order_value"]["comparisons"][0]
    assert (row["mean"], row["control_mean"]) == pytest.approx((ratio, ratio))


@pytest.mark.parametrize("value", [{"value": 140}, {}])
def test_a_corrected_covariate_is_exported_and_changes_no_assignment(value):
    events = [e.arrival("p1", age=27), e.outcome("p1", 140)]
    correction = {"type": "correction", "subject": "p1", "id": "c", "covariates": {"age": 72}}
    design = {"outcome": {"range": [60, 220]}, "covariates": {"age": {"cuts": [65]}}}
    before, after = finished(events, **design), finished([*events, correction | value], **design)
    assert exported(after, "treatment") == exported(before, "treatment")
    assert exported(after, "bin", "corrected_bin", "outcome") == {"p1": ["age<65", "age>=65", 140]}
    assert "140 became 140" not in after.report()


@pytest.mark.parametrize("use", [{"use": "balance"}, {}], ids=["balance", "bins"])
def test_ids_that_two_sites_share_are_named(use):
    events = [e.arrival(f"00{n}", site=site) for site in ("north", "south") for n in (1, 2, 3)]
    engine = finished(events, covariates={"site": SITE["site"] | use})
    assert "“001”, “002” and “003” came back with other" in cautions(engine)["shared_ids"]


def test_coming_back_often_is_no_sign_of_a_shared_id():
    events = [*[e.arrival("u1", site="north")] * 40, e.arrival("u1", site="south")]
    assert "shared_ids" not in cautions(finished(events, covariates=SITE))


def test_placeholders_that_an_older_experiment_enrolled_are_named(tmp_path):
    events = list(map(e.arrival, [NIL, "anonymous", "u1"]))
    assert list(exported(finished(events), "state")) == ["u1"]
    begin_in_format_2(e.experiment(edition=2), tmp_path)
    with finished(events, tmp_path) as engine:
        assert f"“{NIL}” and “anonymous”" in cautions(engine)["shared_ids"]
