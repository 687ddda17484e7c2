"""The kinds of event that can be sent, and the topic that takes each."""

ANY_TOPIC = "any"

TOPICS = {
    "arrival": "arrivals",
    **dict.fromkeys(("outcome", "correction", "exclude"), "outcomes"),
    **dict.fromkeys(("boundary", "withdraw", "reinstate", "restart", "amend", "finish"), "control"),
    "model": "control",
}
# The type of an event that names none, by the topic on which it came.
IMPLIED_TYPES = {"arrivals": "arrival", "outcomes": "outcome"}
