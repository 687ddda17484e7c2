"""Edition 2's contract as one plain loop, sharing no code with the product."""

import hashlib
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from statistics import fmean

import pytest

from tests.support.events import by_id, of_type
from tests.support.outcome_model import STEPS, ReportHistory, SentReport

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
DEFAULTS = {"range": [0, 1], "combine": "first", "beyond_range": "clip", "window": None}
# Copies of such an outcome are one if they are read before the arrival.
UNCOUNTABLE = ("conflicting_outcome", "outside_window")


@dataclass
class Subject:
    bin: str
    batch: int
    season: int
    possible: set  # the treatments that it may have been given
    outside: str | None
    is_restricted: bool
    allowed: set
    time: int | None
    measured: set  # the further outcomes that there were when it arrived
    # By outcome, where None is the primary one.
    histories: dict = field(default_factory=lambda: defaultdict(ReportHistory))
    state: str = "missing"
    value: float | None = None
    is_clipped: bool = False
    is_settled: bool = False
    is_cut_short: bool = False


class Edition2Model:
    """For streams like `messy_feed`. `table` is the file's, with the covariate `group`.

    Every range is 0 to 1, a window has two ends in seconds, and a time is in milliseconds. An
    event's `received` stands for the clock of whatever takes it in.
    """

    def __init__(self, events, table, format=3):
        self._format, self._is_paused = format, False
        self.enrolled, self.rejected, self.clipped = {}, Counter(), Counter()
        self.actions, self.counted_late, self.dropped = [], Counter(), 0
        self.table, self.batch, self.season = table, 1, 1
        self._stand_ins = {1: table["outcome"]["missing"]}
        self._withdrawn, self._ending, self._was_ended = set(), None, False
        self._ship, self._visits = None, defaultdict(list)
        self._was_sent_ship = self._has_shipped = False
        self._controls, self._amendments, self._returns = {}, {}, []
        self._waiting = defaultdict(list)
        self._open = defaultdict(dict)  # by bin and batch: its subjects
        for event in events:
            event = event.get("data", event)
            if event["type"] not in ("arrival", "outcome", "correction", *STEPS):
                self._control(event)
            elif (name := subject_of(event)) == "null":
                self.rejected["invalid_event", None] += 1
            elif not (self._was_sent_ship or self._is_in_traffic(name)):
                if event["type"] == "arrival":
                    self.rejected["not_in_traffic", name] += 1
                else:
                    self.dropped += 1
            elif event["type"] == "include" and self._format < 3:
                self.rejected["invalid_event", name] += 1
            else:
                (self._arrive if event["type"] == "arrival" else self._report)(name, event)

    @property
    def counted(self):
        """The outcome of each subject that the live statistics hold."""
        return {name: each.value for name, each in self.enrolled.items() if each.state == "counted"}

    def subjects_with(self, kind):
        """Those of whom a report of this kind was taken."""
        reports = {name: each.histories[None].reports for name, each in self.enrolled.items()}
        return {name for name in reports if any(each.kind == kind for each in reports[name])}

    def totals(self):
        """By subject and outcome, the value that all its reports make, in the present season."""
        return {
            (name, outcome): subject.histories[outcome].total(self._rules(outcome))
            for name, subject in self.enrolled.items()
            for outcome in (None, *subject.measured)
            if subject.season == self.season
        }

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
            if (not found[key] or not self.rejected[key])
            or (found[key] != self.rejected[key] and key[0] not in UNCOUNTABLE)
        }

    def _check_warnings(self, warnings, given):
        counts = {"value_clipped": self.clipped, "counted_late": self.counted_late}
        for kind, count in counts.items():
            assert Counter(each["subject"] for each in warnings if each["kind"] == kind) == count
        expected = set()
        for name, withdrawn, wanted in self._returns:
            if given[name]["treatment"] in withdrawn:
                expected.add(("treatment_withdrawn", name))
            if wanted and given[name]["treatment"] not in wanted:
                expected.add(("treatment_not_allowed", name))
        others = [each for each in warnings if each["kind"] not in (*counts, "model_stale")]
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

    @property
    def _further(self):
        return self.table.get("outcomes", {})

    @property
    def _are_named(self):
        return bool(self._further) or "name" in self.table["outcome"]

    @property
    def _has_windows(self):
        return any("window" in each for each in (self.table["outcome"], *self._further.values()))

    def _rules(self, outcome):
        primary = DEFAULTS | self.table["outcome"]
        if outcome is None:
            return primary
        return (
            DEFAULTS
            | {key: primary[key] for key in ("deadline", "window")}
            | self._further[outcome]
        )

    def _changed_by(self, report):
        """The outcomes that a report bears on, its own first."""
        if report.name is not None and report.name not in self._further:
            return []
        source = report.name or self.table["outcome"].get("name", "")
        made = [name for name, rules in self._further.items() if rules.get("of") == source]
        return [report.name, *made] if report.kind in ("outcome", "invalid") else [report.name]

    def _time_of(self, event):
        if isinstance(event.get("time"), int):
            return event["time"]
        return event.get("received") if self._has_windows else None

    def _is_in_traffic(self, name):
        enrolment = self.table.get("enrolment", {})
        low, high = enrolment.get("traffic", [0, 1])
        text = f"{enrolment.get('layer', self.table['name'])}\0{name}"
        place = int(hashlib.blake2b(text.encode(), digest_size=8).hexdigest(), 16) / 2**64
        return low <= place < high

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
            "is_excluded": subject.histories[None].is_excluded,
        }

    def _arrive(self, name, event):
        bin, forced = self._bin(event["covariates"]["group"]), event.get("forced")
        wanted = set(event.get("allowed") or ([forced] if forced else []))
        needs_no_bin = forced or (name in self.enrolled and self._format >= 3)
        if self._has_windows and not (forced or _has_time(event)):
            bin = None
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
        elif not (self._has_shipped or self._is_in_traffic(name)):
            self.rejected["not_in_traffic", name] += 1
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
                *(bin or "(none)", self.batch, self.season, possible, outside, is_restricted),
                allowed,
                time=self._time_of(event) if self._has_windows else None,
                measured=set(self._further),
            )
            self.enrolled[name] = subject
            if not outside:
                self._open[bin].setdefault(self.batch, []).append(subject)
            for batch, report in self._waiting.pop(name, []):
                self._release(name, batch, report)

    def _release(self, name, batch, report):
        subject, outcomes = self.enrolled[name], self._changed_by(report)
        is_dated = report.time and outcomes and self._rules(report.name)["window"]
        if batch >= self.batch - 1 or report.kind in STEPS or is_dated:
            self._take(name, report)
        elif report.kind != "invalid":
            known = [subject.histories[each].too_early for each in outcomes]
            if report.id is None or any(report[:2] not in each for each in known):
                self.rejected["outcome_before_arrival", name] += 1
            for each in known if report.id is not None else ():
                each.add(report[:2])

    def _report(self, name, event):
        kind, outcome = event["type"], event.get("name")
        id = None if kind == "exclude" and self._format < 3 else event.get("id")
        if kind in STEPS or outcome == self.table["outcome"].get("name") or not self._are_named:
            outcome = None
        time = self._time_of(event) if kind == "outcome" else None
        report = SentReport(kind, id, event.get("value"), outcome, time)
        if not self._changed_by(report) or (kind == "outcome" and "of" in self._rules(outcome)):
            self.rejected["invalid_event", name] += 1
            return
        if kind not in STEPS and not self._is_valid(report, event):
            self.rejected["invalid_event", name] += 1
            if kind != "outcome":
                return
            report = SentReport("invalid", name=outcome)
        if name in self.enrolled:
            self._take(name, report)
        elif (report == SentReport("exclude") and self._waits_to_be_included(name)) or not any(
            other == report and (batch == self.batch or report.id is not None)
            for batch, other in self._waiting[name]
        ):
            self._waiting[name].append((self.batch, report))

    def _is_valid(self, report, event):
        own, *_ = every = [self._rules(each) for each in self._changed_by(report)]
        is_strict = own["beyond_range"] == "reject" and own["combine"] not in ("sum", "count")
        if "value" not in event or (is_strict and not 0 <= (report.value or 0) <= 1):
            return False
        return report.kind != "outcome" or not any(
            (report.id is None and rules["combine"] != "first")
            or (rules["window"] and not _has_time(event))
            for rules in every
        )

    def _waits_to_be_included(self, name):
        steps = [report.kind for _, report in self._waiting[name] if report.kind in STEPS]
        return steps[-1:] == ["include"]

    def _take(self, name, report):
        subject = self.enrolled[name]
        fates = [
            subject.histories[each].offer(report, self._rules(each), subject.time)
            for each in self._changed_by(report)
        ]
        if report.kind != "invalid" and not {"taken", "repeat"} & set(fates):
            self.rejected[fates[0] if fates else "invalid_event", name] += 1
        for outcome, fate in zip(self._changed_by(report), fates, strict=True):
            if fate == "taken" and not subject.outside:
                self._answer(name, report, outcome)

    def _answer(self, name, report, outcome):
        """Follow up a report that one outcome has taken. Only its own outcome tells the sender."""
        subject, rules = self.enrolled[name], self._rules(outcome)
        history, is_present = subject.histories[outcome], subject.season == self.season
        is_open = self.batch <= subject.batch + rules["deadline"]
        if outcome is None:
            is_open = subject.batch in self._open[subject.bin]
        is_told = outcome == report.name and report.kind != "invalid"
        if is_present and is_open:
            total = history.total(rules)
            if is_told and not history.is_excluded and not 0 <= (total or 0) <= 1:
                if rules["beyond_range"] == "clip":
                    self.clipped[name] += 1
                else:
                    self.rejected["invalid_event", name] += 1
            if outcome is None:
                _settle(subject, total, rules)
        elif report.kind == "outcome":
            counts = is_present and rules["window"]
            history.has_late_outcome |= not counts
            if is_told and counts:
                self.counted_late[name] += 1
            elif is_told:
                self.rejected["late_outcome", name] += 1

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
        self._was_sent_ship |= action == "ship" and refusal != "invalid_event"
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
            self._ending, self._ship, self._has_shipped = "roll_out", event, True
        elif action == "restart":
            self._restart()
        elif action in ("pause", "resume"):
            self._is_paused = action == "pause"
        elif action == "withdraw":
            self._withdrawn.add(event["treatment"])
        elif action == "reinstate":
            self._withdrawn.remove(event["treatment"])

    def _close_batch(self):
        due = self.batch - self._rules(None)["deadline"]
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
            or not before["further"].items() <= after["further"].items()
            or (is_paper and before["treatments"] != after["treatments"])
        )
        (low, high), (new_low, new_high) = before["traffic"], after["traffic"]
        only_adds = (
            before["treatments"] <= after["treatments"] and new_low <= low < high <= new_high
        )
        if not only_adds or (needs_restart and not restarts):
            return False
        self._amendments[event["id"]] = after, restarts
        self.actions.append(("amend", event["id"]))
        self.table = new
        if restarts:
            self._restart()
        return True


def _has_time(event):
    return isinstance(event.get("time", event.get("received")), int)


def _settle(subject, total, rules):
    """Work out what the live statistics make of a subject whose batch is open."""
    kinds = {each.kind for each in subject.histories[None].reports}
    subject.is_clipped = False
    if subject.histories[None].is_excluded:
        subject.state = "excluded"
    elif total is None:
        subject.state = "rejected" if kinds - set(STEPS) == {"invalid"} else "missing"
    elif 0 <= total <= 1 or rules["beyond_range"] == "clip":
        subject.state, subject.value = "counted", min(1, max(0, total))
        subject.is_clipped = subject.value != total
    else:
        subject.state = "rejected"
    is_awaited = subject.state == "rejected" or (subject.state == "missing" and kinds <= set(STEPS))
    subject.is_settled = rules["combine"] == "first" and not is_awaited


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
        "further": table.get("outcomes", {}),
        "traffic": table.get("enrolment", {}).get("traffic", [0, 1]),
    }
