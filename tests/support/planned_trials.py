"""Runs the yes-or-no trial that a plan describes, to see how often `results` finds the best."""

from tests.support.trials import Trial


def found_best(rates, subjects, seed, batches=4):
    """Whether the final results name the treatment with the lowest rate."""

    def outcome(treatment, covariates, batch, rng):
        return int(rng.random() < rates[treatment])

    design = {"treatments": list(rates), "outcome": {"better": "lower", "deadline": 0}}
    trial = Trial(outcome, seed, **design).run(batches, subjects // batches).finish()
    return trial.engine.results()["best"] == min(rates, key=rates.get)
