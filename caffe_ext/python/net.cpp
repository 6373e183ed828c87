#include "binding.hpp"
#include "caffe/layers/memory_data_layer.hpp"

namespace caffe::python {
namespace {

using FloatNet = Net<float>;

shared_ptr<FloatNet> Load(const py::object& file, int phase, int level,
                          const std::optional<vector<string>>& stages, const py::object& weights) {
  CHECK(Phase_IsValid(phase)) << "The phase must be caffe.TRAIN or caffe.TEST.";
  const string name = ReadableFile(file),
               weights_name = weights.is_none() ? "" : ReadableFile(weights);
  shared_ptr<FloatNet> net(new FloatNet(name, Phase(phase), level, stages ? &*stages : nullptr));
  if (!weights_name.empty()) net->CopyTrainedLayersFrom(weights_name);
  return net;
}

shared_ptr<FloatNet> FromBytes(const string& serialized) {
  NetParameter param;
  CHECK(param.ParseFromString(serialized)) << "Not a NetParameter.";
  return shared_ptr<FloatNet>(new FloatNet(param));
}

void Save(const FloatNet& net, const py::object& file) {
  NetParameter param;
  net.ToProto(&param, false);
  WriteProtoToBinaryFile(param, FileName(file));
}

// The layer reads the arrays in place, so they must be exactly what it expects.
float* Samples(py::array array, const string& name, const vector<py::ssize_t>& sample) {
  CHECK(py::isinstance<py::array_t<float>>(array)) << name << " must be float32.";
  CHECK(array.flags() & py::array::c_style) << name << " must be C contiguous.";
  CHECK(array.ndim() == 4 && std::equal(sample.begin(), sample.end(), array.shape() + 1))
      << name << " must be N x " << sample[0] << " x " << sample[1] << " x " << sample[2] << ".";
  return static_cast<float*>(const_cast<void*>(array.data()));
}

void SetInputArrays(const py::object& self, const py::array& data, const py::array& labels) {
  const auto& layers = self.cast<FloatNet&>().layers();
  auto* layer = layers.empty() ? nullptr : dynamic_cast<MemoryDataLayer<float>*>(layers[0].get());
  CHECK(layer) << "set_input_arrays needs a net whose first layer is MemoryData.";
  float* pictures = Samples(data, "data", {layer->channels(), layer->height(), layer->width()});
  float* targets = Samples(labels, "labels", {1, 1, 1});
  CHECK_EQ(data.shape(0), labels.shape(0)) << "data and labels must have the same length.";
  layer->Reset(pictures, targets, data.shape(0));
  self.attr("_input_arrays") = py::make_tuple(data, labels);
}

class LayerCallback final : public FloatNet::Callback {
 public:
  explicit LayerCallback(py::handle function) : function_(function) {}

 protected:
  void run(int layer) override {
    py::gil_scoped_acquire gil;
    function_(layer);
  }
  py::handle function_;
};

auto CallbackAdder(void (FloatNet::*add)(FloatNet::Callback*)) {
  return [add](const py::object& self, const py::function& function) {
    auto* callback = new LayerCallback(function);
    Keep(self, function);
    KeepOwned(self, callback);
    (self.cast<FloatNet&>().*add)(callback);
  };
}

}  // namespace

void BindNet(py::module_& m) {
  py::class_<FloatNet, shared_ptr<FloatNet>>(m, "Net", py::dynamic_attr())
      .def(py::init(&Load), py::arg("network_file"), py::arg("phase"), py::arg("level") = 0,
           py::arg("stages") = py::none(), py::arg("weights") = py::none())
      .def(py::init([](const py::object& file, const py::object& weights, int phase) {
        return Load(file, phase, 0, {}, weights);
      }))
      .def_static("_from_bytes", FromBytes)
      .def("_forward", &FloatNet::ForwardFromTo, WithoutGil())
      .def("_backward", &FloatNet::BackwardFromTo, WithoutGil())
      .def("reshape", &FloatNet::Reshape)
      .def("clear_param_diffs", &FloatNet::ClearParamDiffs)
      .def("share_with", &FloatNet::ShareTrainedLayersWith, py::arg("other").none(false))
      .def("copy_from",
           [](FloatNet& net, const py::object& file) {
             net.CopyTrainedLayersFrom(ReadableFile(file));
           })
      .def("load_hdf5",
           [](FloatNet& net, const py::object& file) {
             net.CopyTrainedLayersFromHDF5(ReadableFile(file));
           })
      .def("save", Save)
      .def("save_hdf5", [](FloatNet& net, const py::object& file) { net.ToHDF5(FileName(file)); })
      .def("_bottom_ids", &FloatNet::bottom_ids)
      .def("_top_ids", &FloatNet::top_ids)
      .def("_set_input_arrays", SetInputArrays)
      .def_property_readonly("layers", &FloatNet::layers)
      .def_property_readonly("_blobs", &FloatNet::blobs)
      .def_property_readonly("_blob_loss_weights", &FloatNet::blob_loss_weights)
      .def_property_readonly("_blob_names", &FloatNet::blob_names)
      .def_property_readonly("_layer_names", &FloatNet::layer_names)
      .def_property_readonly("_inputs", &FloatNet::input_blob_indices)
      .def_property_readonly("_outputs", &FloatNet::output_blob_indices)
      .def("before_forward", CallbackAdder(&FloatNet::add_before_forward))
      .def("after_forward", CallbackAdder(&FloatNet::add_after_forward))
      .def("before_backward", CallbackAdder(&FloatNet::add_before_backward))
      .def("after_backward", CallbackAdder(&FloatNet::add_after_backward));
}

}  // namespace caffe::python
