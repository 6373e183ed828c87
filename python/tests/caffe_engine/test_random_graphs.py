"""Random graphs either verify or are refused by name. ECAFFE_RANDOM_GRAPHS sets how many."""

import os
import random
import re
from collections import Counter

import numpy as np

import ecaffe
from basics import save
from ecaffe.caffe.runtime import caffemodel
from nets import noise, seed
from random_nets import RandomNet

COUNT = int(os.environ.get("ECAFFE_RANDOM_GRAPHS", 180))


def test_a_random_graph_verifies_or_is_refused_by_name(here):
    outcomes = Counter()
    for number in range(COUNT):
        net = RandomNet(random.Random(number))
        plan = net.plan()
        try:
            ecaffe.densify(save(net.text), "dense.prototxt", **plan)
        except ecaffe.EcaffeError as error:
            refusal = re.match(r"net.prototxt:\d+: cannot make 'n\d+' dense: ([^:.,]*)", str(error))
            assert refusal, (number, plan, error)
            outcomes[refusal[1]] += 1
            continue
        if 'name: "n' not in net.text:  # no layer fitted
            continue
        report = ecaffe.verify("net.prototxt", "dense.prototxt")
        assert report.ok, (number, plan, report.summary())
        outcomes["verified"] += 1
    print(dict(outcomes))
    assert outcomes["verified"] > 0.9 * outcomes.total()


SWAPS = {"MAX": "AVE", "AVE": "MAX", "true": "false", "false": "true", "CEIL": "FLOOR", "NEAREST": "LINEAR"}


def mutated(text, weights, rng):
    """One number, choice, connection or weight blob is changed. Returns the kind, the net and its weights."""
    kind, start = rng.choice(["number", "number", "choice", "connection", "weights"]), text.index("top:")
    if kind == "weights":
        layers = {name: list(arrays) for name, arrays in weights.items()}
        for arrays in rng.sample(list(layers.values()), bool(layers)):
            arrays[index] = arrays[index := rng.randrange(len(arrays))] * 1.2 + 0.1
        return kind, text, layers
    pattern = {
        "number": r"(?<!dim: )(?<=: )-?[\d.]+\b",
        "choice": "|".join(SWAPS),
        "connection": r'(?<=bottom: ")[^"]+',
    }
    places = [match for match in re.finditer(pattern[kind], text) if match.start() > start]
    if not places:
        return kind, text, weights
    old = rng.choice(places)
    if kind == "number":
        new = f"{float(old[0]) + rng.choice([-1, 1, 2]):g}"
    else:
        new = SWAPS.get(old[0]) or rng.choice(re.findall(r'top: "([^"]+)"', text[: old.start()]))
    return kind, text[: old.start()] + new + text[old.end() :], weights


def changes_the_output(x, wanted):
    """A net that no longer runs is no test of the checker."""
    try:
        got = ecaffe.load("mutant.prototxt", "mutant.caffemodel").run(x)
    except ecaffe.EcaffeError:
        return False
    return any(
        name not in got
        or got[name].shape != values.shape
        or np.abs(got[name] - values).max() > 0.02 * np.abs(values).max()
        for name, values in wanted.items()
    )


def test_any_one_change_of_a_dense_net_that_changes_its_output_fails(here):
    caught = Counter()
    for number in range(COUNT // 3):
        net = RandomNet(rng := random.Random(number))
        try:
            weights = seed(save(net.text))
            dense = ecaffe.densify(
                "net.prototxt", "dense.prototxt", weights=weights, weights_out="dense.caffemodel", **net.plan()
            )
            wanted = ecaffe.load(dense.net, dense.weights).run(x := noise(1, 2, *net.size))
        except ecaffe.EcaffeError:
            continue
        for _ in range(8):
            kind, text, layers = mutated(dense.net.read_text(), caffemodel.read(dense.weights).layers, rng)
            save(text, "mutant.prototxt")
            caffemodel.write("mutant.caffemodel", layers.items())
            if changes_the_output(x, wanted):
                report = ecaffe.verify(
                    "net.prototxt", "mutant.prototxt", weights=weights, dense_weights="mutant.caffemodel"
                )
                assert not report.ok, (number, kind, report.summary())
                caught[kind] += 1
                caught["with a decoder"] += "Resize" in net.text or "Deconvolution" in net.text
    print(dict(caught))
    assert len(caught) == 5 and min(caught.values()) >= 5
