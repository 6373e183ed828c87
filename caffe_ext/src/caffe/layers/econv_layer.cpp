#include "caffe/layers/econv_layer.hpp"

#include "caffe/kernels/threads.hpp"
#include "caffe/util/layer_options.hpp"

namespace caffe {

template <typename Dtype>
void EConvLayer<Dtype>::LayerSetUp(const vector<Blob<Dtype>*>& bottom,
                                   const vector<Blob<Dtype>*>& top) {
  ConvolutionLayer<Dtype>::LayerSetUp(bottom, top);
  CHECK_EQ(this->num_spatial_axes_, 2) << "EConv needs an input with rows and columns.";
  for (int axis : {0, 1}) {
    int& spacing = this->dilation_.mutable_cpu_data()[axis];
    const int est = EquivalentStride(this->layer_param_.convolution_param(), axis);
    CHECK_LE(int64_t(spacing) * est, INT_MAX) << "est times dilation is too large.";
    spacing *= est;
  }
}

template <typename Dtype>
void EConvLayer<Dtype>::compute_output_shape() {
  const ConvolutionParameter& param = this->layer_param_.convolution_param();
  CHECK(param.has_overhang_h() == param.has_overhang_w() &&
        !(param.has_overhang() && param.has_overhang_h()))
      << "Give either overhang, or both overhang_h and overhang_w.";
  this->output_shape_.clear();
  for (int axis : {0, 1}) {
    int64_t overhang = param.overhang() + (axis == 0 ? param.overhang_h() : param.overhang_w());
    const int64_t span =
        int64_t(this->kernel_shape_.cpu_data()[axis] - 1) * this->dilation_.cpu_data()[axis];
    if (param.same() != STATED) {
      const Padding padding = SamePaddingFor(param.same(), this->input_shape(1 + axis), span,
                                             this->stride_.cpu_data()[axis]);
      this->pad_.mutable_cpu_data()[axis] = padding.before;
      overhang = padding.after - padding.before;
    }
    CHECK(overhang == 0 || this->is_planar()) << "overhang cannot go with force_nd_im2col.";
    const int64_t places =
        this->input_shape(1 + axis) + int64_t(2) * this->pad_.cpu_data()[axis] + overhang - span;
    this->output_shape_.push_back(
        std::clamp<int64_t>(kernels::DivideUp(places, this->stride_.cpu_data()[axis]), 0, INT_MAX));
  }
}

INSTANTIATE_CLASS(EConvLayer);
REGISTER_LAYER_CLASS(EConv);

}  // namespace caffe
