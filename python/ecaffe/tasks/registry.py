"""The tasks by name."""

from ecaffe.errors import EcaffeError
from ecaffe.tasks.age.task import Age
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import Task

TASKS = {task.name: task for task in (Segment(), Classify(), Age())}


def task_named(name: str, **given: object) -> Task:
    """Refuses the given options that belong to other tasks."""
    if name not in TASKS:
        raise EcaffeError(f"There is no task '{name}'. Give one of: {', '.join(TASKS)}.")
    for option, value in given.items():
        if value is not None and value is not False and option not in TASKS[name].options:
            raise EcaffeError(f"--{option.replace('_', '-')} has no meaning for the task '{name}'. Leave it out.")
    return TASKS[name]
