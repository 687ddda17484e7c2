"""Every name, flag, route, metric and JSON field of a release is still there."""

import pytest

from tests.compatibility import served, surface


def test_the_library_the_events_the_flags_and_the_json(tmp_path, secret):
    found = (
        surface.names() | surface.edition_1_fields(tmp_path) | surface.edition_2_fields(tmp_path)
    )
    assert sorted(surface.released("surface*.txt") - found) == []


@pytest.mark.parametrize("scene", served.SCENES, ids=lambda scene: served.SCENES[scene].__name__)
def test_the_routes_the_metrics_and_the_answers(scene, broker, tmp_path):
    expected = {line for line in surface.released("served*.txt") if served.scene_of(line) == scene}
    assert expected
    assert sorted(expected - served.lines_of(scene, broker, tmp_path, expected)) == []
