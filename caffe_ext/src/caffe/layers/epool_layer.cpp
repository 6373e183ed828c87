#include "caffe/layers/epool_layer.hpp"

#include "caffe/kernels/threads.hpp"
#include "caffe/util/layer_options.hpp"

namespace caffe {

// An option that is given once, or as NAME_h and NAME_w.
#define PER_AXIS(once, name)                                              \
  [&]() -> int {                                                          \
    CHECK(param.has_##name##_h() == param.has_##name##_w() &&             \
          !(param.has_##once() && param.has_##name##_h()))                \
        << "Give either " #once ", or both " #name "_h and " #name "_w."; \
    return !param.has_##name##_h() ? param.once()                         \
           : axis == 0             ? param.name##_h()                     \
                                   : param.name##_w();                    \
  }()

template <typename Dtype>
void EPoolLayer<Dtype>::LayerSetUp(const vector<Blob<Dtype>*>&, const vector<Blob<Dtype>*>&) {
  const PoolingParameter& param = this->layer_param_.pooling_param();
  CHECK(param.pool() != PoolingParameter::STOCHASTIC) << "EPool does MAX and AVE only.";
  CHECK(!param.global_pooling()) << "EPool needs a kernel size; use Pooling for global pooling.";
  shape_.is_max = param.pool() == PoolingParameter::MAX;
  shape_.counts_padding = param.count_padding();
  for (int axis : {0, 1}) {
    kernels::Window& window = axis == 0 ? shape_.rows : shape_.cols;
    window.kernel = PER_AXIS(kernel_size, kernel);
    window.stride = PER_AXIS(stride, stride);
    window.pad = PER_AXIS(pad, pad);
    window.est = EquivalentStride(param, axis);
    CHECK_GT(window.kernel, 0) << "The kernel size must be 1 or more.";
    CHECK_GT(window.stride, 0) << "The stride must be 1 or more.";
    CHECK(window.pad >= 0 && window.pad <= int64_t(window.kernel - 1) * window.est)
        << "pad may be at most (kernel - 1) * est, or a window would hold only padding.";
    overhang_[axis] = PER_AXIS(overhang, overhang);
    if (!param.has_overhang() && !param.has_overhang_h() &&
        param.round_mode() == PoolingParameter::CEIL) {
      overhang_[axis] = std::min<int64_t>(int64_t(window.stride - 1) * window.est, INT_MAX);
    }
  }
}

#undef PER_AXIS

template <typename Dtype>
void EPoolLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                const vector<Blob<Dtype>*>& top) {
  CHECK_EQ(bottom[0]->num_axes(), 4) << "The input must be num x channels x height x width.";
  CHECK_NE(bottom[0], top[0]) << "EPool cannot work in place; rename its top.";
  shape_.planes = bottom[0]->count(0, 2);
  for (int axis : {0, 1}) {
    kernels::Window& window = axis == 0 ? shape_.rows : shape_.cols;
    window.in = bottom[0]->shape(2 + axis);
    const int64_t span = int64_t(window.kernel - 1) * window.est;
    if (const SamePadding same = this->layer_param_.pooling_param().same(); same != STATED) {
      const Padding padding = SamePaddingFor(same, window.in, span, window.stride);
      window.pad = padding.before;
      overhang_[axis] = padding.after - padding.before;
    }
    const int64_t places =
        int64_t(window.in) + window.pad + std::min<int64_t>(window.pad - span + overhang_[axis], 0);
    CHECK_GT(places, 0) << "The window spans " << span + 1 << " positions but the input has only "
                        << window.in << "; use a larger input.";
    window.out = kernels::DivideUp(places, window.stride);
  }
  for (Blob<Dtype>* blob : top) {
    blob->Reshape(bottom[0]->num(), bottom[0]->channels(), shape_.rows.out, shape_.cols.out);
  }
}

template <typename Dtype>
void EPoolLayer<Dtype>::WriteIndices(const Blob<Dtype>& input, Blob<Dtype>* indices) const {
  const kernels::Window& rows = shape_.rows;
  const kernels::Window& cols = shape_.cols;
  Dtype* index = indices->mutable_cpu_data();
  for (int64_t plane = 0; plane < shape_.planes; ++plane) {
    const Dtype* x = input.cpu_data() + plane * shape_.in_area();
    for (int row = 0; row < rows.out; ++row) {
      for (int col = 0; col < cols.out; ++col) {
        int64_t best = -1;
        for (int i = rows.Taps(row).begin; i < rows.Taps(row).end; ++i) {
          for (int j = cols.Taps(col).begin; j < cols.Taps(col).end; ++j) {
            const int64_t tap = rows.Input(row, i) * cols.in + cols.Input(col, j);
            if (best < 0 || x[tap] > x[best]) best = tap;
          }
        }
        *index++ = best;
      }
    }
  }
}

template <typename Dtype>
void EPoolLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                    const vector<Blob<Dtype>*>& top) {
  kernels::PoolForward(shape_, bottom[0]->cpu_data(), top[0]->mutable_cpu_data());
  if (top.size() > 1) WriteIndices(*bottom[0], top[1]);
}

template <typename Dtype>
void EPoolLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                     const vector<bool>& propagate_down,
                                     const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  kernels::PoolBackward(shape_, bottom[0]->cpu_data(), top[0]->cpu_diff(),
                        bottom[0]->mutable_cpu_diff());
}

#ifdef CPU_ONLY
STUB_GPU(EPoolLayer);
#endif

INSTANTIATE_CLASS(EPoolLayer);
REGISTER_LAYER_CLASS(EPool);

}  // namespace caffe
