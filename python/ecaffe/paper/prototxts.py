"""The files of the prototxt/ folder. Every dense net in it comes from the densifier."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets import fcn, googlenet, resnet, trainable, vgg
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Window
from ecaffe.images.preprocessing import IMAGENET_RGB, Preprocessing

Files = Iterator[tuple[str, str]]

_FCN_RATES = {32: 1e-10, 16: 1e-12, 8: 1e-14}  # FCN's own, for a loss that is summed over the pixels
_ADAM = {  # for a chain that starts from a classifier: the seed, base_lr and max_iter
    "fcn-32s": (1, 1e-4, 40000),
    "fcn-16s": (2, 1e-4, 8000),
    "fcn-8s": (3, 1e-4, 8000),
    "dense-32s": (4, 1e-4, 4000),
    "dense-16s": (5, 1e-4, 4000),
    "dense-8s": (6, 1e-4, 4000),
}
_ADAM_COMMENT = """\
# `ecaffe reproduce` uses this solver when it starts from a classifier. It multiplies each layer's lr_mult by a scale
# that it measures, so base_lr is relative to the size of the layer's weights. The run folder has the result.
"""
_REPORTING = {"display": 20, "average_loss": 20, "snapshot": 2000}
_VGG_FACE = Preprocessing(mean=(93.594, 104.7624, 129.1863))
_CROPS = {"batch": 16, "crop": 224, "flip": True}
_CROP_RECORD = {"input": {"size": [224, 224]}}  # a Python data layer cannot state it
_FINE_TUNING = {
    "base_lr": 1e-3,
    "momentum": 0.9,
    "lr_policy": "step",
    "gamma": 0.1,
    "stepsize": 4000,
    "max_iter": 10000,
}


def _model(folder: str, deploy: NetFile, train: NetFile | None = None, **solver: Any) -> Files:
    yield f"{folder}/deploy.prototxt", deploy.text()
    if train:
        yield f"{folder}/train.prototxt", train.text()
        solver = {"weight_decay": 5e-4} | _REPORTING | solver
        paths = {"net": f"prototxt/{folder}/train.prototxt", "snapshot_prefix": folder.replace("/", "-")}
        yield f"{folder}/solver.prototxt", trainable.solver_text(**paths, **solver)


def _adam_solver(folder: str, seed: int, base_lr: float, max_iter: int) -> str:
    text = trainable.solver_text(
        net=f"prototxt/{folder}/train.prototxt",
        snapshot_prefix=folder.replace("/", "-"),
        type="Adam",
        base_lr=base_lr,
        momentum=0.9,
        lr_policy="poly",
        power=1,
        max_iter=max_iter,
        random_seed=seed,
        **_REPORTING,
    )
    return _ADAM_COMMENT + text


def _voc(widths: tuple[int, ...]) -> Files:
    settings = {"data": "data/voc", "classes": fcn.VOC_CLASSES, "void": 255, "preprocessing": fcn.PREPROCESSING}
    feed, val_feed = (trainable.data_layer("segment", settings | split) for split in ({}, {"split": "val"}))
    loss = {"ignore_label": 255, "normalization": "NONE"}
    for stride, rate in _FCN_RATES.items():
        original = fcn.voc_fcn(stride, widths)
        for name, net in (("fcn", original), ("dense", densify(original, Densification("pool3"))[0])):
            train = trainable.with_loss(net, feed, "score", "SoftmaxWithLoss", loss_param=loss)
            yield from _model(
                f"voc/{name}-{stride}s",
                net,
                train,
                base_lr=rate,
                momentum=0.99,
                lr_policy="fixed",
                max_iter=100000,
            )
            folder = f"voc/{name}-{stride}s"
            val = trainable.with_loss(net, val_feed, "score", "SoftmaxWithLoss", loss_param=loss)
            yield f"{folder}/val.prototxt", val.text()
            yield f"{folder}/solver_adam.prototxt", _adam_solver(folder, *_ADAM[f"{name}-{stride}s"])


def _figure_1() -> Files:
    """The small net of the paper's equations 1 and 2."""
    net = Builder.start("Figure 1", (18, 18), "x", channels=1)
    for convolution, pooling in (("y", "z"), ("s", "t"), ("u", None)):
        net.conv(convolution, 1, Window(3))
        net.in_place(f"{convolution}_relu", "ReLU")
        if pooling:
            net.pool(pooling, 2, 2)
    yield from _model("figure1/baseline", net.net)
    yield from _model("figure1/dense", densify(net.net, Densification("z"))[0])


def _localization(widths: tuple[int, ...]) -> Files:
    net = vgg.features("VGG-16", (224, 224), widths).net
    yield from _model("cub/baseline", net)
    yield from _model("cub/dense", densify(net, Densification("pool4"))[0])


def _lmdb(source: str, preprocessing: Preprocessing) -> dict[str, Any]:
    transform = {"crop_size": 224, "mirror": True, "mean_value": preprocessing.mean}
    return {
        "type": "Data",
        "transform_param": transform,
        "data_param": {"source": source, "batch_size": 16, "backend": "LMDB"},
    }


def _indoor(widths: tuple[int, ...]) -> Files:
    """Convolutional, so that a 256x256 test image gives the baseline's 2x2 predictions."""
    net = vgg.features("VGG-16 for Indoor-67", (256, 256), widths)
    vgg.hidden_layers(net, widths[-1], convolutional=True)
    net.conv("fc8_indoor", 67, Window(1), filler="xavier", rate=10)
    net.add("prob", "Softmax")
    feed = trainable.data_layer("classify", {"data": "data/indoor", **_CROPS})
    train = replace(trainable.with_loss(net.net, feed, "fc8_indoor", "SoftmaxWithLoss"), records=_CROP_RECORD)
    plan = Densification("pool4", same_padding=True, average_head=True)
    dense_train = densify(train, replace(plan, size=(224, 224)))[0]
    solver = _FINE_TUNING | {"base_lr": 1e-4}  # the head learns 10 times faster, on features that nothing normalizes
    yield from _model("indoor/dense", densify(net.net, plan)[0], dense_train, **solver)
    net.add("prob_average", "Pooling", pooling_param={"pool": "AVE", "global_pooling": True})
    yield from _model("indoor/baseline", net.net, train, **solver)


def _age(widths: tuple[int, ...]) -> Files:
    """The output is (age - 45) / 45. The dense net averages its predictions before the tanh."""
    face = vgg.features("VGG-Face for age", (224, 224), widths)
    vgg.hidden_layers(face, widths[-1], convolutional=False)
    face.inner_product("fc8_age", 1, rate=10)
    face.net.records["preprocessing"] = _VGG_FACE.record()
    dense = densify(face.net, Densification("pool4", same_padding=True, average_head=True))[0]
    feed = trainable.data_layer("age", {"data": "data/chalearn", **_CROPS, "preprocessing": _VGG_FACE.record()})
    for name, net in (("baseline", face.net), ("dense", dense)):
        Builder(net, net.layers[-1].proto.top[0]).add("age", "TanH")
        yield from _model(
            f"age/{name}",
            net,
            replace(trainable.with_loss(net, feed, "age", "L1Loss"), records=net.records | _CROP_RECORD),
            **_FINE_TUNING | {"base_lr": 1e-5},  # a tanh that has saturated learns no more
        )


def _imagenet() -> Files:
    for name, net, scores, preprocessing in (
        ("resnet18", resnet.RESNET18.net(), "fc1000", IMAGENET_RGB),
        ("resnet50", resnet.RESNET50.net(), "fc1000", IMAGENET_RGB),
        ("resnet50-msra", replace(resnet.RESNET50, msra=True).net(), "fc1000", Preprocessing()),
        ("googlenet", googlenet.googlenet(), "loss3/classifier", Preprocessing(mean=(104, 117, 123))),
    ):
        net.records["preprocessing"] = preprocessing.record()
        feed = _lmdb("data/train_lmdb", preprocessing)
        if preprocessing.std[1] != 1:  # Caffe has one scale for all channels; the three differ by 1%
            feed["transform_param"]["scale"] = 3 / sum(preprocessing.std)
        train = trainable.with_loss(net, feed, scores, "SoftmaxWithLoss")
        plan = Densification(output_stride=8)
        yield from _model(f"{name}/baseline", net, train, **_FINE_TUNING)
        yield from _model(
            f"{name}/dense",
            densify(net, plan)[0],
            densify(train, replace(plan, average_head=True))[0],
            **_FINE_TUNING,
        )


def prototxts(widths: tuple[int, ...] = vgg.WIDTHS) -> dict[str, str]:
    """Each file's text by its path. `widths` narrows VGG, for tests."""
    return dict([*_figure_1(), *_voc(widths), *_localization(widths), *_indoor(widths), *_age(widths), *_imagenet()])
