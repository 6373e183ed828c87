// Runs a net forward in a few buffers that its blobs take turns to use.
#include <map>

#include "binding.hpp"
#include "caffe/layers/activation_layer.hpp"
#include "caffe/layers/planned_conv_layer.hpp"
#include "replayer.hpp"

namespace caffe::python {
namespace {

// A buffer is free when no blob, and no array in Python, shares its memory. That also covers the
// layers whose top is a view of their bottom.
class Buffers {
 public:
  void Lend(Blob<float>* blob) {
    const size_t bytes = blob->count() * sizeof(float);
    const auto size = [](Blob<float>* buffer) { return buffer->data()->size(); };
    Blob<float>*fitting = nullptr, *largest = nullptr;
    for (const auto& owned : buffers_) {
      Blob<float>* buffer = owned.get();
      if (!IsFree(*buffer)) continue;
      if (size(buffer) >= bytes && (!fitting || size(buffer) < size(fitting))) fitting = buffer;
      if (!largest || size(buffer) > size(largest)) largest = buffer;
    }
    Blob<float>* chosen = fitting ? fitting : largest;
    if (!chosen) chosen = buffers_.emplace_back(new Blob<float>(blob->shape())).get();
    chosen->ReshapeLike(*blob);
    blob->ShareData(*chosen);
  }

  static void TakeBack(Blob<float>* blob) {
    if (blob->count()) blob->ShareData(Blob<float>(blob->shape()));  // which is never allocated
  }

  bool IsOnlyBorrower(const Blob<float>& blob) const {
    const auto lends = [&](const auto& buffer) { return buffer->data() == blob.data(); };
    return blob.data().use_count() == 2 && std::any_of(buffers_.begin(), buffers_.end(), lends);
  }

  void ForgetHeld() {
    const auto is_held = [](const auto& buffer) { return !IsFree(*buffer); };
    buffers_.erase(std::remove_if(buffers_.begin(), buffers_.end(), is_held), buffers_.end());
  }

  const vector<std::unique_ptr<Blob<float>>>& all() const { return buffers_; }

 private:
  static bool IsFree(const Blob<float>& buffer) { return buffer.data().use_count() == 1; }

  vector<std::unique_ptr<Blob<float>>> buffers_;
};

class PlannedNet {
 public:
  // `activations` has a serialized layer for each convolution that ends in one.
  PlannedNet(shared_ptr<Net<float>> net, const std::map<string, string>& activations,
             const vector<string>& outputs, int64_t budget, bool bfloat16)
      : net_(net), budget_(std::make_shared<int64_t>(budget)) {
    const auto precision = bfloat16 ? kernels::Precision::kBfloat16 : kernels::Precision::kFull;
    for (int i = 0; i < net->layers().size(); ++i) {
      for (Blob<float>* blob : net->bottom_vecs()[i]) last_reader_[blob] = i;
      PlannedConvLayer* conv = ConvAt(i);
      if (!conv) continue;
      LayerParameter activation;
      const auto found = activations.find(net->layer_names()[i]);
      if (found != activations.end()) CHECK(activation.ParseFromString(found->second));
      conv->Plan(ActivationOf(activation), precision, budget_);
    }
    for (const string& name : outputs) outputs_.push_back(net->blob_by_name(name).get());
    for (Blob<float>* blob : outputs_) last_reader_[blob] = INT_MAX;
    FindBlocks();
    FindGates();
  }
  PlannedNet(const PlannedNet&) = delete;

  void Run() {
    if (replayer_ && Caffe::mode() == Caffe::GPU) return replayer_->Run();
    RunLayers();
  }

  // Only for a net whose every pass does the same work, and leaves its inputs alone.
  void AllowGraph(bool allows) {
    replayer_.reset();
    if (!allows) return;
    replayer_.emplace([this] { RunLayers(); }, net_->input_blobs(), outputs_, &buffers_.all());
  }

  int64_t replays() const { return replayer_ ? replayer_->replays() : 0; }
  int64_t budget_left() const { return *budget_; }

 private:
  void RunLayers() {
    for (Blob<float>* blob : lent_) Buffers::TakeBack(blob);
    lent_.clear();
    buffers_.ForgetHeld();
    for (int i = 0; i < net_->layers().size(); ++i) {
      Layer<float>& layer = *net_->layers()[i];
      const vector<Blob<float>*>&bottom = net_->bottom_vecs()[i], &top = net_->top_vecs()[i];
      if (blocks_.count(i)) FuseIfItPays(i);
      if (gates_.count(i) && HandOverGate(i)) continue;
      const bool is_idle = ConvAt(i) && ConvAt(i)->is_idle();
      if (!bottom.empty() && layer.type() != string("Python") && !is_idle) LendTops(i);
      net_->ForwardFromTo(i, i);
      for (Blob<float>* blob : reads_[i]) {
        const bool in_place = std::count(top.begin(), top.end(), blob);
        if (last_reader_[blob] == i && !in_place && lent_.erase(blob)) Buffers::TakeBack(blob);
      }
    }
  }

  PlannedConvLayer* ConvAt(int index) const {
    const bool exists = index >= 0 && index < net_->layers().size();
    return exists ? dynamic_cast<PlannedConvLayer*>(net_->layers()[index].get()) : nullptr;
  }

  bool IsReadByNextAlone(int index) {
    Blob<float>* top = net_->top_vecs()[index][0];
    return reads_[index + 1][0] == top && last_reader_[top] == index + 1;
  }

  // For a layer that does the work of the one that reads this blob.
  void KeepFor(int index, Blob<float>* blob) {
    reads_[index].push_back(blob);
    last_reader_[blob] = std::max(last_reader_[blob], index);
  }

  // Whether this convolution adds nothing to its result, and only the next one reads that.
  bool OnlyFeedsNext(int index) {
    return ConvAt(index) && ConvAt(index + 1) && reads_[index].size() == 1 &&
           IsReadByNextAlone(index);
  }

  void FindBlocks() {
    reads_ = net_->bottom_vecs();
    for (int i = 0, free_from = 0; i < reads_.size(); ++i) {
      if (!ConvAt(i) || !ConvAt(i)->IsDepthwise() || reads_[i].size() > 1) continue;
      const bool expands = i > free_from && OnlyFeedsNext(i - 1) && ConvAt(i - 1)->IsPointwise();
      const bool projects = OnlyFeedsNext(i) && ConvAt(i + 1)->IsPointwise();
      const int first = i - expands, last = i + projects;
      if (first == last) continue;
      Blob<float>* input = reads_[first][0];
      blocks_[first] = {expands ? ConvAt(first) : nullptr, ConvAt(i),
                        projects ? ConvAt(last) : nullptr, input};
      KeepFor(last, input);
      free_from = last + 1;
    }
  }

  void FindGates() {
    for (int i = 0; i < reads_.size(); ++i) {
      const bool is_gate = net_->layers()[i]->type() == string("Axpy") && reads_[i].size() == 2;
      const bool next_projects = ConvAt(i + 1) && ConvAt(i + 1)->IsPointwise();
      if (!is_gate || !next_projects || blocks_.count(i + 1) || !IsReadByNextAlone(i)) continue;
      gates_.insert(i);
      for (Blob<float>* blob : reads_[i]) KeepFor(i + 1, blob);
    }
  }

  // A size that does not fit leaves the layers apart, and the one that refuses it then says so.
  bool Fit(int first, int count) {
    try {
      for (int i = first; i < first + count; ++i) {
        net_->layers()[i]->Reshape(net_->bottom_vecs()[i], net_->top_vecs()[i]);
      }
    } catch (const Error&) {
      return false;
    }
    return true;
  }

  void FuseIfItPays(int first) {
    const PlannedConvLayer::Members& members = blocks_[first];
    PlannedConvLayer::Fuse(members, Fit(first, members.all().size()));
  }

  bool HandOverGate(int index) {
    return ConvAt(index + 1)->TakeOverGate(Fit(index, 2) ? &net_->bottom_vecs()[index] : nullptr);
  }

  // That halves the traffic with memory, which is what a depthwise layer waits for.
  bool CanOverwriteInput(int index) {
    PlannedConvLayer* conv = ConvAt(index);
    Blob<float>* input = net_->bottom_vecs()[index][0];
    const bool is_spent = lent_.count(input) && last_reader_[input] == index;
    return conv && is_spent && buffers_.IsOnlyBorrower(*input) && conv->MayOverwrite(*input);
  }

  void LendTops(int index) {
    const vector<Blob<float>*>&bottom = net_->bottom_vecs()[index], &top = net_->top_vecs()[index];
    Layer<float>& layer = *net_->layers()[index];
    bool in_place = false;
    try {
      layer.Reshape(bottom, top);
      in_place = CanOverwriteInput(index);
    } catch (const Error&) {
      net_->ForwardFromTo(index, index);  // which fails again, and names the layer
      throw;
    }
    for (Blob<float>* blob : top) {
      if (std::count(bottom.begin(), bottom.end(), blob) || blob->count() == 0) continue;
      lent_.insert(blob);
      if (in_place) {
        blob->ShareData(*bottom[0]);
      } else if (layer.type() != string("Split")) {
        buffers_.Lend(blob);
      }
    }
  }

  shared_ptr<Net<float>> net_;
  std::shared_ptr<int64_t> budget_;
  std::map<Blob<float>*, int> last_reader_;
  // Each layer's bottoms, and those of the layers that it takes over.
  vector<vector<Blob<float>*>> reads_;
  std::map<int, PlannedConvLayer::Members> blocks_;  // by their first layers
  std::set<int> gates_;  // the Axpy layers that a 1x1 layer may take over
  std::set<Blob<float>*> lent_;
  Buffers buffers_;
  vector<Blob<float>*> outputs_;
  std::optional<Replayer> replayer_;
};

}  // namespace

void BindPlannedNet(py::module_& m) {
  LayerRegistry<float>::AddCreator("_PlannedConv", [](const LayerParameter& param) {
    return shared_ptr<Layer<float>>(new PlannedConvLayer(param));
  });
  py::class_<PlannedNet>(m, "PlannedNet")
      .def(py::init<shared_ptr<Net<float>>, const std::map<string, string>&, const vector<string>&,
                    int64_t, bool>())
      .def("run", &PlannedNet::Run, WithoutGil())
      .def("allow_graph", &PlannedNet::AllowGraph)
      .def_property_readonly("replays", &PlannedNet::replays)
      .def_property_readonly("budget_left", &PlannedNet::budget_left);
}

}  // namespace caffe::python
