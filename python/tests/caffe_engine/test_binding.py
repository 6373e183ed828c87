import gc
import multiprocessing
import subprocess
import sys
import threading
import weakref

import caffe
import numpy as np
import pytest
import skimage.data

from basics import assert_close, save
from nets import SMALL, conv, data, layer, noise, pool, run, seed

TRAINABLE = SMALL + data(1, name="label") + layer("loss", "SoftmaxWithLoss", "fc label")
SOLVER = 'net: "net.prototxt" base_lr: 0.01 lr_policy: "fixed" max_iter: 2 snapshot_prefix: "s"'


@pytest.mark.parametrize(
    "faulty, cause",
    [
        (conv("bad", "data", "kernel_size: 3 group: 0"), "group"),
        (conv("bad", "data", "kernel_size: 9"), "larger than the input"),
        (conv("bad", "data", "kernel_size: 3 est: 2"), "EConv"),
        (conv("bad", "data", "kernel_size: 3 est: 0", "EConv"), "1 or more"),
        (conv("bad", "data", "kernel_size: 3 stride_h: 2"), "stride_w"),
        (pool("bad", "data", "kernel_size: 2 stride: 0"), "1 or more"),
        (pool("bad", "data", "kernel_size: 2 est: 2"), "EPool"),
        (pool("bad", "data", "kernel_size: 3 est: 4", "EPool"), "spans 9 positions"),
        (layer("bad", "Nonsense", "data"), "Unknown layer type"),
    ],
)
def test_a_failed_check_is_an_exception_that_names_the_layer(here, faulty, cause):
    with pytest.raises(caffe.Error, match=f"layer 'bad'.*{cause}"):
        caffe.Net(save(data(1, 4, 5, 5) + faulty), caffe.TEST)
    assert run(save(SMALL)).blobs["fc"].shape == [1, 5]


def test_a_convolution_in_place_is_refused(here):
    with pytest.raises(caffe.Error, match="in place"):
        run(save(data(1, 4, 5, 5) + conv("c", "data", "kernel_size: 3 pad: 1").replace('top: "c"', 'top: "data"')))


def test_a_label_outside_the_classes_is_an_exception(here):
    with pytest.raises(caffe.Error, match="Label 7 is not one of the 5 classes"):
        run(save(TRAINABLE), label=np.array([7.0]))


def test_starting_a_net_prints_nothing_unless_asked(here):
    script = f"import caffe; {{}}; caffe.Net({save(SMALL)!r}, caffe.TEST)"
    quiet, loud = (
        subprocess.run([sys.executable, "-c", script.format(line)], capture_output=True, text=True, check=True)
        for line in ("pass", "caffe.init_log(0)")
    )
    assert quiet.stdout + quiet.stderr == "" and "Creating Layer conv1" in loud.stderr


@pytest.mark.parametrize("method", ["forward", "backward", "step"])
def test_other_threads_run_while_caffe_computes(here, method):
    """With a switch interval this long, a thread runs only when the GIL is released."""
    save(TRAINABLE.replace("30, 30", "400, 400"))
    solver = caffe.get_solver(save(SOLVER, "solver.prototxt"))
    call = {"forward": solver.net.forward, "backward": solver.net.backward, "step": lambda: solver.step(1)}[method]
    call()
    woken, ran = threading.Event(), []
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread = threading.Thread(target=lambda: ran.append(woken.wait()))
        thread.start()
        woken.set()
        for _ in range(200):
            if not ran:
                call()
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_a_write_through_a_kept_view_changes_the_next_pass(here):
    net = run(
        save(data(1, 32, 24, 24) + conv("c", "data", "kernel_size: 3 bias_term: false", outputs=32)),
        data=noise(1, 32, 24, 24),
    )
    assert net.layer_dict["c"]._kernel.startswith("winograd")
    view = net.params["c"][0].data
    view[...] = noise(*view.shape)
    first = net.forward()["c"].copy()
    view *= 2
    assert first.any() and (net.forward()["c"] == 2 * first).all()


def test_a_view_outlives_its_net_and_a_reshape(here):
    net = run(save(SMALL), data=noise(1, 3, 30, 30))
    view = net.blobs["data"].data
    net.blobs["data"].reshape(8, 3, 300, 300)
    del net
    gc.collect()
    assert (view == noise(1, 3, 30, 30)).all()


def test_callbacks_run_in_order_and_do_not_keep_their_solver_alive(here):
    save(TRAINABLE)
    solver, calls = caffe.SGDSolver(save(SOLVER, "solver.prototxt")), []
    solver.add_callback(lambda own=solver: calls.append(own.iter), lambda: calls.append("ready"))
    solver.net.after_forward(lambda index: calls.append("forward") if index == 0 else None)
    gc.collect()
    solver.step(2)
    assert calls == [0, "forward", "ready", 1, "forward", "ready"]
    alive = weakref.ref(solver)
    del solver
    gc.collect()
    assert alive() is None


def _forward_in_child():
    return run("net.prototxt", "net.caffemodel", data=noise(1, 3, 300, 300)).blobs["fc"].data.copy()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_run_nets(here):
    seed(save(SMALL.replace("30, 30", "300, 300")))
    wanted = _forward_in_child()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_close(pool.apply_async(_forward_in_child).get(60), wanted)


def test_netspec_writes_the_dense_layers(here):
    spec = caffe.NetSpec()
    spec.data = caffe.layers.Input(shape={"dim": [1, 1, 9, 9]})
    spec.conv = caffe.layers.EConv(spec.data, num_output=2, kernel_size=3, est=2)
    spec.pool = caffe.layers.EPool(spec.conv, kernel_size=2, est=2)
    assert run(save(str(spec.to_proto()))).blobs["pool"].shape == [1, 2, 3, 3]


def test_io_loads_and_resizes_images():
    image = caffe.io.load_image(f"{skimage.data.data_dir}/astronaut.png")
    assert_close(image, skimage.data.astronaut() / 255)
    assert abs(caffe.io.resize_image(image, (64, 48)).mean() - image.mean()) < 0.02


def test_cudnn_falls_back_on_the_default_engine(here):
    assert run(save(data(1, 1, 5, 5) + conv("c", "data", "kernel_size: 3 engine: CUDNN"))).blobs["c"].shape == [
        1,
        4,
        3,
        3,
    ]


def test_the_caffe_command_trains_and_reports_errors_without_aborting(here):
    save(TRAINABLE)
    done = subprocess.run(
        ["caffe", "train", "-solver", save(SOLVER, "solver.prototxt")], capture_output=True, text=True
    )
    assert done.returncode == 0 and "Optimization Done" in done.stderr and (here / "s_iter_2.caffemodel").exists()
    done = subprocess.run(["caffe", "time", "-model", "absent.prototxt"], capture_output=True, text=True)
    assert done.returncode == 2 and "absent.prototxt" in done.stderr and "Traceback" not in done.stderr
