#include "caffe/util/layer_options.hpp"

namespace caffe {

void CheckLayerOptions(LayerParameter* layer) {
  const ConvolutionParameter& conv = layer->convolution_param();
  const PoolingParameter& pool = layer->pooling_param();
  CHECK(layer->type() == "EConv" || !(conv.has_est() || conv.has_est_h() || conv.has_est_w()))
      << "est needs type: \"EConv\".";
  CHECK(layer->type() == "EPool" ||
        !(pool.has_est() || pool.has_est_h() || pool.has_est_w() || pool.has_overhang() ||
          pool.has_overhang_h() || pool.has_overhang_w()))
      << "est and overhang need type: \"EPool\".";

  std::vector<const google::protobuf::FieldDescriptor*> fields;
  layer->GetReflection()->ListFields(*layer, &fields);
  for (const auto* field : fields) {
    const auto* type = field->is_repeated() ? nullptr : field->message_type();
    const auto* engine = type ? type->FindFieldByName("engine") : nullptr;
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
