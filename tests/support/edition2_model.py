"""Edition 2's contract as one plain loop, sharing no code with the product."""

import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from statistics import fmean

import pytest

from tests.support.events import by_id, of_type

COUNTS = (
    "assigned",
    "counted",
    "pending",
    "missing",
    "rejected",
    "excluded",
    "clipped",
    "cut_short",
)
STEPS = ("exclude", "include")
DEFAULTS = {"range": [0, 1], "combine": "first", "beyond_range": "clip"}


@dataclass
class Subject:
    bin: str
    batch: int
    season: int
    possible: set  # the treatments that it may have been given
    outside: str | None
    is_restricted: bool
    allowed: set
    reports: list = field(default_factory=list)  # those that were accepted: kind, id and value
    too_early: set = field(default_factory=set)
    state: str = "missing"
    value: float | None = None
    is_clipped: bool = False
    is_settled: bool = False
    is_cut_short: bool = False


class Edition2Model:
    """For streams like `messy_feed`. `table` is the file's, with the covariate `group`."""

    def __init__(self, events, table, format=3):
        self._format, self._is_paused = format, False
        self.enrolled, self.rejected, self.clipped = {}, Counter(), Counter()
        self.actions = []
        self.table, self.batch, self.season = table, 1, 1
        self._stand_ins = {1: table["outcome"]["missing"]}
        self._withdrawn, self._ending, self._was_ended = set(), None, False
        self._ship, self._visits = None, defaultdict(list)
        self._controls, self._amendments, self._returns = {}, {}, []
        self._waiting = defaultdict(list)
        self._open = defaultdict(dict)  # by bin and batch: its subjects
        for event in events:
            event = event.get("data", event)
            if event["type"] not in ("arrival", "outcome", "correction", *STEPS):
                self._control(event)
            elif (name := subject_of(event)) == "null":
                self.rejected["invalid_event", None] += 1
            elif event["type"] == "include" and self._format < 3:
                self.rejected["invalid_event", name] += 1
            else:
                (self._arrive if event["type"] == "arrival" else self._report)(name, event)

    @property
    def counted(self):
        """The outcome of each subject that the live statistics hold."""
        return {name: each.value for name, each in self.enrolled.items() if each.state == "counted"}

    @property
    def ever_excluded(self):
        reports = {name: each.reports for name, each in self.enrolled.items()}
        return {name for name in reports if any(each[0] == "exclude" for each in reports[name])}

    def check(self, outputs):
        """Call when every batch is past its deadline."""
        outputs = list(by_id(outputs).values())
        given = {each["subject"]: each for each in of_type(outputs, "assignment")}
        assert len(given) == len(of_type(outputs, "assignment"))
        assert given.keys() == self.enrolled.keys()
        cells = defaultdict(list)
        for name, subject in self.enrolled.items():
            found = [given[name].get(key) for key in ("bin", "batch", "outside")]
            assert found == [subject.bin, subject.batch, subject.outside]
            assert given[name]["treatment"] in subject.possible
            if not subject.outside:
                cells[subject.bin, subject.season, given[name]["treatment"]].append(subject)
        assert self.differences_in_rejections(outputs) == {}
        self._check_warnings(of_type(outputs, "warning"), given)
        self._check_statuses(of_type(outputs, "status"), cells)
        actions = [(each["action"], each["control_id"]) for each in of_type(outputs, "control")]
        # The learner's models come when they will, and decide only among what is possible.
        assert sorted(each for each in actions if each[0] != "model") == sorted(self.actions)

    def gives(self, name, treatment):
        """What a subject who has this treatment should have been told at each return, in order."""
        return [_give(treatment, **visit) for visit in self._visits[name]]

    def differences_in_rejections(self, outputs):
        """By reason and subject: how many more there are than there should be."""
        found = Counter((each["reason"], each["subject"]) for each in of_type(outputs, "rejection"))
        return {
            key: found[key] - self.rejected[key]
            for key in found | self.rejected
            # Copies of a conflicting outcome are one if they are read before the arrival.
            if (not found[key] or not self.rejected[key])
            or (found[key] != self.rejected[key] and key[0] != "conflicting_outcome")
        }

    def _check_warnings(self, warnings, given):
        clipped = Counter(each["subject"] for each in warnings if each["kind"] == "value_clipped")
        assert clipped == self.clipped
        expected = set()
        for name, withdrawn, wanted in self._returns:
            if given[name]["treatment"] in withdrawn:
                expected.add(("treatment_withdrawn", name))
            if wanted and given[name]["treatment"] not in wanted:
                expected.add(("treatment_not_allowed", name))
        others = [each for each in warnings if each["kind"] not in ("value_clipped", "model_stale")]
        assert {(each["kind"], each["subject"]) for each in others} == expected

    def _check_statuses(self, statuses, cells):
        final = {
            (status["bin"], status["season"], name): cell
            for status in sorted(statuses, key=lambda each: int(each["id"].split(":")[-2]))
            for name, cell in status["treatments"].items()
        }
        assert cells.keys() <= final.keys()
        for key, cell in final.items():
            subjects, stand_in = cells[key], self._stand_ins[key[1]]
            expected = Counter(each.state for each in subjects)
            expected["assigned"] = len(subjects)
            expected["clipped"] = sum(each.is_clipped for each in subjects)
            expected["cut_short"] = sum(each.is_cut_short for each in subjects)
            assert {n: cell[n] for n in COUNTS} == {n: expected[n] for n in COUNTS}, key
            states = [
                each.state for each in subjects if each.is_restricted and not each.is_cut_short
            ]
            restricted = {state: states.count(state) for state in ("counted", "missing")}
            restricted["assigned"] = sum(each.is_restricted for each in subjects)
            assert cell.get("restricted", dict.fromkeys(restricted, 0)) == restricted, key
            values = [each.value for each in subjects if each.state == "counted"]
            if stand_in != "ignore":
                values += [stand_in] * (expected["missing"] - expected["cut_short"])
            assert cell["mean"] == (pytest.approx(fmean(values)) if values else None), key

    def _setting(self, key):
        return (DEFAULTS | self.table["outcome"])[key]

    def _bin(self, group):
        covariate = self.table["covariates"]["group"]
        if group in covariate["levels"]:
            return f"group={group}"
        if group is None:
            return "group=(missing)" if covariate.get("allow_missing") else None
        return "group=(other)" if covariate.get("allow_other") else None

    def _bins(self):
        groups = [*self.table["covariates"]["group"]["levels"], None, "unlisted"]
        return set(map(self._bin, groups))

    def _shipped(self, bin):
        rules = self._ship.get("rules") or [{"conditions": [], **self._ship}]
        if len(rules) > 1 and bin not in self._bins():
            return None
        fitting = (r for r in rules if all(bin in each["parts"] for each in r["conditions"]))
        return next(fitting)["treatment"]

    def _visit(self, name, event):
        """All that decides what a returning subject is given, but for its own treatment."""
        subject = self.enrolled[name]
        allowed = set(event.get("allowed") or subject.allowed or self.table["treatments"])
        switches = self._ship and self._ship.get("everyone") and not event.get("forced")
        shipped = self._shipped(subject.bin) if switches else None
        return {
            "possible": allowed - self._withdrawn,
            "shipped": shipped if shipped in allowed else None,
            "is_excluded": _is_excluded(subject),
        }

    def _arrive(self, name, event):
        bin, forced = self._bin(event["covariates"]["group"]), event.get("forced")
        wanted = set(event.get("allowed") or ([forced] if forced else []))
        needs_no_bin = forced or (name in self.enrolled and self._format >= 3)
        if (
            "treatment" in event
            or wanted - set(self.table["treatments"])
            or not (bin or needs_no_bin)
        ):
            self.rejected["invalid_event", name] += 1
        elif name in self.enrolled:
            self._returns.append((name, set(self._withdrawn), wanted))
            self._visits[name].append(self._visit(name, event))
            first = self.enrolled[name].bin
            if bin and bin != first and first in self._bins():
                self.rejected["conflicting_arrival", name] += 1
        elif self._ending == "closed":
            self.rejected["finished", name] += 1
        elif self._is_paused:
            self.rejected["paused", name] += 1
        elif not (possible := (wanted or set(self.table["treatments"])) - self._withdrawn):
            self.rejected["no_treatment_allowed", name] += 1
        else:
            is_restricted = set() < wanted < set(self.table["treatments"])
            outside = "forced" if forced else self._ending
            if self._ship and not forced:
                possible = {self._shipped(bin)} & possible or {"a"} & possible or possible
            allowed = set(event.get("allowed", ()))
            subject = Subject(
                bin or "(none)", self.batch, self.season, possible, outside, is_restricted, allowed
            )
            self.enrolled[name] = subject
            if not outside:
                self._open[bin].setdefault(self.batch, []).append(subject)
            for batch, report in self._waiting.pop(name, []):
                if batch >= self.batch - 1 or report[0] in STEPS:
                    self._take(name, *report)
                elif report[0] != "invalid" and report[:2] not in subject.too_early:
                    self.rejected["outcome_before_arrival", name] += 1
                    subject.too_early |= {report[:2]} if report[1] is not None else set()

    def _report(self, name, event):
        id = None if event["type"] == "exclude" and self._format < 3 else event.get("id")
        kind, id, value = report = event["type"], id, event.get("value")
        combine, is_strict = self._setting("combine"), self._setting("beyond_range") == "reject"
        if (
            (kind not in STEPS and "value" not in event)
            or (kind == "outcome" and id is None and combine != "first")
            or (is_strict and combine != "sum" and not 0 <= (value or 0) <= 1)
        ):
            self.rejected["invalid_event", name] += 1
            if kind != "outcome":
                return
            report = ("invalid", None, None)
        if name in self.enrolled:
            self._take(name, *report)
        elif (report == ("exclude", None, None) and self._waits_to_be_included(name)) or not any(
            other == report and (batch == self.batch or report[1] is not None)
            for batch, other in self._waiting[name]
        ):
            self._waiting[name].append((self.batch, report))

    def _waits_to_be_included(self, name):
        steps = [report[0] for _, report in self._waiting[name] if report[0] in STEPS]
        return steps[-1:] == ["include"]

    def _take(self, name, kind, id, value):
        subject, combine = self.enrolled[name], self._setting("combine")
        valued = [each for each in subject.reports if each[0] in ("outcome", "correction")]
        is_repeat = (kind, id, value) in subject.reports
        if kind == "exclude" and id is None:
            is_repeat = _is_excluded(subject)
        if (kind, id) in subject.too_early or is_repeat:
            return
        reuses_id = id is not None and (kind, id) in [each[:2] for each in valued]
        is_second = kind == "outcome" and valued and (combine == "first" or id is None)
        if is_second and id is None and value in [each[2] for each in valued]:
            return
        if reuses_id or is_second:
            self.rejected["conflicting_outcome", name] += 1
            return
        subject.reports.append((kind, id, value))
        is_open = subject.season == self.season and subject.batch in self._open[subject.bin]
        if is_open and not subject.outside:
            self._combine(name, subject, is_news=kind != "invalid")
        elif kind == "outcome" and not subject.outside:
            self.rejected["late_outcome", name] += 1

    def _combine(self, name, subject, is_news):
        combine, values, kinds = self._setting("combine"), [], {each[0] for each in subject.reports}
        for kind, _, value in subject.reports:
            values = [] if kind == "correction" else values
            values += [] if value is None else [value]
        total = {"sum": sum, "max": max}.get(combine, lambda v: v[-1])(values) if values else None
        subject.is_clipped = False
        if _is_excluded(subject):
            subject.state = "excluded"
        elif total is None:
            subject.state = "rejected" if kinds - set(STEPS) == {"invalid"} else "missing"
        elif 0 <= total <= 1:
            subject.state, subject.value = "counted", total
        elif self._setting("beyond_range") == "clip":
            subject.state, subject.value, subject.is_clipped = (
                "counted",
                min(1, max(0, total)),
                True,
            )
            self.clipped += Counter({name: is_news})
        else:
            subject.state = "rejected"
            self.rejected += Counter({("invalid_event", name): is_news})
        is_awaited = subject.state == "rejected" or (
            subject.state == "missing" and kinds <= set(STEPS)
        )
        subject.is_settled = combine == "first" and not is_awaited

    def _control(self, event):
        if event["type"] == "model":
            return
        if event["type"] == "upgrade":
            self._format = event["format"]
            return
        action, id, treatment = event["type"], event["id"], event.get("treatment")
        if action == "amend":
            refusal = None if self._amend(event) else "invalid_amendment"
        elif (
            (action in ("pause", "resume", "ship") and self._format < 3)
            or not self._are_valid(event.get("rules", ()))
            or "bin" in event
            or (treatment and treatment not in self.table["treatments"])
        ):
            refusal = "invalid_event"
        elif id in self._controls:
            first, refusal = self._controls[id]
            refusal = refusal if first == event else "conflicting_control"
        else:
            refusal = self._refusal(action, treatment)
            self._controls[id] = event, refusal
            if not refusal:
                self._act(event)
        self._was_ended |= action in ("finish", "ship") and refusal != "invalid_event"
        if refusal:
            self.rejected[refusal, None] += 1

    def _are_valid(self, rules):
        parts = {part for rule in rules for each in rule["conditions"] for part in each["parts"]}
        return (
            parts <= self._bins()
            and all(rule["treatment"] in self.table["treatments"] for rule in rules)
            and not (rules and rules[-1]["conditions"])
        )

    def _refusal(self, action, treatment):
        if action == "withdraw" and self._withdrawn | {treatment} == set(self.table["treatments"]):
            return "last_treatment"
        if action == "reinstate" and treatment not in self._withdrawn:
            return "not_withdrawn"
        return "finished" if action == "restart" and self._ending else None

    def _act(self, event):
        action = event["type"]
        if action != "boundary":
            self.actions.append((action, event["id"]))
        if action == "boundary" or (action in ("finish", "ship") and not self._ending):
            self._close_batch()
        if action == "finish":
            self._ending, self._ship = "roll_out" if event.get("roll_out") else "closed", None
        elif action == "ship":
            self._ending, self._ship = "roll_out", event
        elif action == "restart":
            self._restart()
        elif action in ("pause", "resume"):
            self._is_paused = action == "pause"
        elif action == "withdraw":
            self._withdrawn.add(event["treatment"])
        elif action == "reinstate":
            self._withdrawn.remove(event["treatment"])

    def _close_batch(self):
        due = self.batch - self._setting("deadline")
        for name, waiting in self._waiting.items():
            expired = [
                report for batch, report in waiting if batch <= due and report[0] != "invalid"
            ]
            self.rejected.update([("unknown_subject", name)] * len(expired))
            waiting[:] = [each for each in waiting if each[0] > due]
        self._count(due)
        self.batch += 1

    def _count(self, due):
        for batches in self._open.values():
            for batch, subjects in list(batches.items()):
                if batch > due and not all(each.is_settled for each in subjects):
                    break
                del batches[batch]

    def _restart(self):
        self._count(0)
        for subjects in (each for batches in self._open.values() for each in batches.values()):
            for subject in (each for each in subjects if each.state != "excluded"):
                subject.state, subject.is_cut_short, subject.is_clipped = "missing", True, False
        self._open.clear()
        self.season += 1
        self._stand_ins[self.season] = self.table["outcome"]["missing"]

    def _amend(self, event):
        """Says whether it is valid."""
        old, new, restarts = self.table, event["experiment"], bool(event.get("restart"))
        if event["id"] in self._amendments:
            return self._amendments[event["id"]] == (_meaning(new), restarts)
        if restarts and self._was_ended:
            return False
        before, after = _meaning(old), _meaning(new)
        is_paper = new.get("elimination", {}).get("rule") == "paper"
        needs_restart = (
            before["measure"] != after["measure"]
            or not before["parts"] <= after["parts"]
            or (is_paper and before["treatments"] != after["treatments"])
        )
        if not before["treatments"] <= after["treatments"] or (needs_restart and not restarts):
            return False
        self._amendments[event["id"]] = after, restarts
        self.actions.append(("amend", event["id"]))
        self.table = new
        if restarts:
            self._restart()
        return True


def _is_excluded(subject):
    return [kind for kind, _, _ in subject.reports if kind in STEPS][-1:] == ["exclude"]


def _give(own, possible, shipped, is_excluded):
    fallback = "a" if "a" in possible else min(possible) if len(possible) == 1 else None
    if is_excluded:
        return fallback
    choices = [shipped, fallback, own] if shipped else [own, fallback]
    return next((each for each in choices if each in possible), None)


def subject_of(event):
    return unicodedata.normalize("NFC", str(event["subject"])).strip()


def _meaning(table):
    group, outcome = table["covariates"]["group"], DEFAULTS | table["outcome"]
    allowances = {key for key in ("allow_missing", "allow_other") if group.get(key)}
    return {
        "treatments": set(table["treatments"]),
        "levels": group["levels"],
        "parts": {*group["levels"], *allowances},
        "label": outcome.pop("label", None),
        "measure": outcome,
    }
