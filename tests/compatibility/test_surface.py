"""Every name, flag, route, metric and JSON field of a release is still there."""

from pathlib import Path

from tests.compatibility import surface
from tests.support import events as e
from tests.support.site import Monitor, eventually, write_experiment


def released(name):
    """Each release's file lists what it added."""
    files = Path(__file__).parent.glob(f"format-*/{name}")
    return {line for file in files for line in file.read_text(encoding="utf-8").splitlines()}


def without_a_broker(folder):
    trial = write_experiment(folder / "trial.toml", covariates=e.GROUPS)
    parts = surface.library(), surface.event_types(), surface.flags(), surface.json_fields(trial)
    return {line for part in parts for line in part}


def on_a_broker(site):
    worker, monitor = site.start().ready(), Monitor(site)
    site.send(*map(e.arrival, range(90)), e.arrival(""), e.reinstate("r", "a"))
    given = site.events("assignments", 90)
    site.send(*(e.outcome(each["subject"], each["treatment"] == "a") for each in given))
    site.send(e.boundary("b"))

    def has_seen_it_all():
        metrics = monitor.page("/metrics")[1]
        signs = ("last_boundary_age", "last_outcome_age", 'active_bins{treatment="c"} 0')
        return all(sign in metrics for sign in signs) and "beaten_by" in monitor.page("/state")[1]

    eventually(has_seen_it_all, "the monitor")
    return {
        *surface.served("worker", worker, surface.WORKER_ROUTES),
        *surface.served("monitor", monitor, surface.MONITOR_ROUTES),
    }


def test_the_library_the_events_the_flags_and_the_json(tmp_path):
    assert released("surface.txt") - without_a_broker(tmp_path) == set()


def test_the_routes_and_the_metrics(new_site):
    assert released("served.txt") - on_a_broker(new_site()) == set()
