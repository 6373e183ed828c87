// Blob, Layer, and layers written in Python.
#include <pybind11/stl_bind.h>

#include "binding.hpp"
#include "caffe/kernels/gpu_choice.hpp"
#include "caffe/layers/planned_conv_layer.hpp"

namespace caffe::python {
namespace {

using Blobs = vector<Blob<float>*>;
using BlobVec = vector<shared_ptr<Blob<float>>>;

// The array owns the memory with the blob, so a view stays valid after the blob is reshaped.
py::array View(const Blob<float>& blob, bool of_diff) {
  if (blob.count() == 0) return py::array_t<float>(blob.shape());
  using Memory = shared_ptr<SyncedMemory>;
  const Memory& memory = of_diff ? blob.diff() : blob.data();
  float* data = static_cast<float*>(memory->mutable_cpu_data());
  py::capsule owner(new Memory(memory), [](void* kept) { delete static_cast<Memory*>(kept); });
  return py::array_t<float>(blob.shape(), data, owner);
}

class PythonLayer : public Layer<float> {
 public:
  using Layer<float>::Layer;
  const char* type() const override { return "Python"; }

  void LayerSetUp(const Blobs& bottom, const Blobs& top) override {
    py::gil_scoped_acquire gil;
    self.attr("param_str") = layer_param_.python_param().param_str();
    self.attr("phase") = int(phase_);
    Call("setup", bottom, top);
  }
  void Reshape(const Blobs& bottom, const Blobs& top) override { Call("reshape", bottom, top); }

  py::handle self;  // which owns this object

 protected:
  void Forward_cpu(const Blobs& bottom, const Blobs& top) override { Call("forward", bottom, top); }
  void Backward_cpu(const Blobs& top, const vector<bool>& propagate_down,
                    const Blobs& bottom) override {
    Call("backward", top, propagate_down, bottom);
  }

 private:
  template <typename... Arguments>
  void Call(const char* method, const Arguments&... arguments) {
    py::gil_scoped_acquire gil;
    self.attr(method)(py::cast(arguments, py::return_value_policy::reference)...);
  }
};

shared_ptr<Layer<float>> CreatePythonLayer(const LayerParameter& param) {
  py::gil_scoped_acquire gil;
  const PythonParameter& python = param.python_param();
  py::object object =
      py::module_::import(python.module().c_str()).attr(python.layer().c_str())(param);
  CHECK(py::isinstance<Layer<float>>(object)) << python.layer() << " must derive from caffe.Layer.";
  auto* layer = static_cast<PythonLayer*>(object.cast<Layer<float>*>());
  layer->self = object.release();
  return shared_ptr<Layer<float>>(layer, [self = layer->self](Layer<float>*) {
    py::gil_scoped_acquire gil;
    self.dec_ref();
  });
}

// The kernel that a convolution runs on at its present size; empty for other layers.
string KernelName(Layer<float>& layer) {
  auto* conv = dynamic_cast<BaseConvolutionLayer<float>*>(&layer);
  if (!conv || !conv->is_planar()) return "";
  auto* planned = dynamic_cast<PlannedConvLayer*>(conv);
  if (planned && planned->is_in_block()) return "fused block";
  if (planned && planned->is_gated()) return "gated product";
#ifndef CPU_ONLY
  if (Caffe::mode() == Caffe::GPU) return kernels::gpu::ChosenConv(conv->PlanarShape())->name();
#endif
  return kernels::ChooseConvKernel<float>(conv->PlanarShape())->name();
}

}  // namespace

void BindLayers(py::module_& m) {
  py::class_<Blob<float>, shared_ptr<Blob<float>>>(m, "Blob")
      .def_property_readonly("shape", [](const Blob<float>& blob) { return blob.shape(); })
      .def_property_readonly("num", &Blob<float>::num)
      .def_property_readonly("channels", &Blob<float>::channels)
      .def_property_readonly("height", &Blob<float>::height)
      .def_property_readonly("width", &Blob<float>::width)
      .def_property_readonly("count", [](const Blob<float>& blob) { return blob.count(); })
      .def_property_readonly("data", [](const Blob<float>& blob) { return View(blob, false); })
      .def_property_readonly("diff", [](const Blob<float>& blob) { return View(blob, true); })
      .def("reshape", [](Blob<float>& blob, const py::args& shape) {
        const auto sizes = shape.cast<vector<int>>();
        Blob<float> trial(sizes);  // a refused shape must leave the blob as it was
        blob.Reshape(sizes);
      });

  py::bind_vector<BlobVec>(m, "BlobVec").def("add_blob", [](BlobVec& blobs, const py::args& shape) {
    blobs.emplace_back(new Blob<float>(shape.cast<vector<int>>()));
  });

  py::class_<LayerParameter>(m, "LayerParameter");
  // setup and reshape are the defaults of Python layers, and forward to the built-in ones.
  const auto is_built_in = [](Layer<float>& layer) { return !dynamic_cast<PythonLayer*>(&layer); };
  py::class_<Layer<float>, shared_ptr<Layer<float>>>(m, "Layer")
      .def(py::init(
          [](const LayerParameter& param) -> Layer<float>* { return new PythonLayer(param); }))
      .def_property_readonly("blobs", &Layer<float>::blobs)
      .def_property_readonly("type", &Layer<float>::type)
      .def_property_readonly("_kernel", KernelName)
      .def("setup",
           [=](Layer<float>& layer, const Blobs& bottom, const Blobs& top) {
             if (is_built_in(layer)) layer.LayerSetUp(bottom, top);
           })
      .def("reshape", [=](Layer<float>& layer, const Blobs& bottom, const Blobs& top) {
        if (is_built_in(layer)) layer.Reshape(bottom, top);
      });
  LayerRegistry<float>::AddCreator("Python", CreatePythonLayer);
}

}  // namespace caffe::python
