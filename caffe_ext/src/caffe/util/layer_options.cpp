#include "caffe/util/layer_options.hpp"

namespace caffe {

void CheckLayerOptions(LayerParameter* layer) {
  const ConvolutionParameter& conv = layer->convolution_param();
  const PoolingParameter& pool = layer->pooling_param();
  const string& type = layer->type();
  const auto has_est = [](const auto& x) { return x.has_est() || x.has_est_h() || x.has_est_w(); };
  const auto has_overhang = [](const auto& x) {
    return x.has_overhang() || x.has_overhang_h() || x.has_overhang_w();
  };
  CHECK(type == "EConv" || type == "_PlannedConv" || !has_est(conv))
      << "est needs type: \"EConv\".";
  CHECK(type == "EConv" || type == "_PlannedConv" || !has_overhang(conv))
      << "overhang needs type: \"EConv\".";
  CHECK(type == "EPool" || !((has_est(pool) && type != "PhaseMean") || has_overhang(pool)))
      << "est and overhang need type: \"EPool\".";
  const auto has_pad = [](const auto& x) { return x.has_pad_h() || x.has_pad_w(); };
  CHECK(conv.same() == STATED || ((type == "EConv" || type == "_PlannedConv") &&
                                  conv.pad().empty() && !has_pad(conv) && !has_overhang(conv)))
      << "same needs type: \"EConv\", and no pad or overhang.";
  CHECK(pool.same() == STATED ||
        (type == "EPool" && !pool.has_pad() && !has_pad(pool) && !has_overhang(pool)))
      << "same needs type: \"EPool\", and no pad or overhang.";
  CHECK(!layer->edge_pad_param().has_mode() && !has_est(layer->edge_pad_param()))
      << "mode and est need type: \"Pad\", with pad_param.";
  CHECK(type == "EPool" || pool.count_padding()) << "count_padding needs type: \"EPool\".";

  std::vector<const google::protobuf::FieldDescriptor*> fields;
  layer->GetReflection()->ListFields(*layer, &fields);
  for (const auto* field : fields) {
    const auto* block = field->is_repeated() ? nullptr : field->message_type();
    const auto* engine = block ? block->FindFieldByName("engine") : nullptr;
    if (!engine) continue;
    google::protobuf::Message* options = layer->GetReflection()->MutableMessage(layer, field);
    if (options->GetReflection()->GetEnum(*options, engine)->name() == "CUDNN") {
      LOG_FIRST_N(WARNING, 1)
          << "This build has no cuDNN; engine: CUDNN runs on the default engine.";
      options->GetReflection()->ClearField(options, engine);
    }
  }
}

}  // namespace caffe
