"""What becomes of a trained head when it is fine-tuned on other data."""

from ecaffe.datasets import matching
from ecaffe.records import Records
from ecaffe.training.job import Job
from ecaffe.training.run import Run


def matches_by_name(run: Run) -> bool:
    return not run.is_started or bool(run.settings().get("head_by_name", True))


def class_order(job: Job, records: Records, outputs: int, by_name: bool) -> list[int] | None:
    """Return the head's output for each of the data's classes; None if the head must start afresh."""
    if outputs != job.task.outputs(job.data):
        return None
    in_place = list(range(outputs))
    new = job.data.summary.classes
    old = records.get(job.task.name, {}).get("classes")
    if not by_name or not new or old == new:
        return in_place
    if not isinstance(old, list) or matching.are_placeholders(list(map(str, old))) or matching.are_placeholders(new):
        job.note("The head's classes or the data's have no names, so they are matched by their numbers.")
        return in_place
    order = matching.order_in(list(map(str, old)), new)
    if order and order != in_place:
        job.note("The data lists the head's classes in another order, so they are matched by name.")
    return order
