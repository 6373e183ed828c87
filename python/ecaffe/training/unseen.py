"""Which images of a set a model was not trained on, so that `evaluate` scores all those and no other."""

from collections.abc import Sequence
from dataclasses import replace

from ecaffe.datasets import blocks, splits
from ecaffe.datasets.data_set import DataSet, Item
from ecaffe.records import Record, Records
from ecaffe.tasks.task import Source
from ecaffe.training import migrations
from ecaffe.training.run import Run
from ecaffe.training.stored_data import StoredData


def split_record(data: DataSet) -> Record:
    """Describe a val split that ecaffe has chosen. A net keeps this, and so do its exports."""
    if not data.summary.val_is_chosen:
        return {}
    items = [*data.train, *data.val]
    order = blocks.in_order(items)
    val = [place for place, index in enumerate(order) if index >= len(data.train)]
    return {"names": splits.names_digest([items[index] for index in order]), "val": blocks.as_ranges(val)}


def _recorded_val(record: Record, items: Sequence[Item]) -> list[Item]:
    """Return the val split that the record describes, or nothing if this is another set."""
    ordered = [items[index] for index in blocks.in_order(items)]
    if record.get("names") != splits.names_digest(ordered):
        return []
    try:
        return [ordered[index] for index in blocks.in_ranges(record["val"], len(ordered))]
    except (KeyError, TypeError, ValueError):  # the comment in a prototxt can be edited
        return []


def source_to_score(source: Source, records: Records, run: Run, stored: StoredData | None) -> Source:
    """A set with no val split is scored whole, unless the model was trained on a part of it."""
    trained_on = frozenset(stored.image_digests) if stored else frozenset()

    def choose_val(items: list[Item]) -> list[Item]:
        if trained_on:
            return [item for item in items if splits.image_digest(item[0]) not in trained_on] or items
        return _recorded_val(records.get("split", {}), items) or items

    rule = splits.SplitRule(choose_val, trained_on=trained_on)
    source = replace(source, choices=replace(source.choices, rule=rule))
    if run.is_started and not stored:
        return migrations.source_to_score(source, run.settings(), run.record().first_format)
    return source
