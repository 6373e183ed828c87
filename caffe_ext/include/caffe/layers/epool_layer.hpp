#ifndef CAFFE_EPOOL_LAYER_HPP_
#define CAFFE_EPOOL_LAYER_HPP_

#include "caffe/kernels/pool.hpp"
#include "caffe/layer.hpp"

namespace caffe {

/**
 * @brief Equivalent pooling: max or average Pooling whose taps lie eST apart.
 *
 * It takes pool, kernel_size, stride, pad (with their _h and _w forms) and round_mode, and adds:
 *  - est, or est_h and est_w (default 1): the equivalent stride.
 *  - overhang, or overhang_h and overhang_w: how far windows may hang past the padded input. The
 *    default is Pooling's: (stride - 1) * est when rounding up, else 0.
 *  - same: UPPER or LOWER, in place of pad and overhang, as in EConv.
 *  - count_padding (default true): whether an average divides by the padding's cells too.
 *
 * With input length n, windows may start at
 *     min(n + 2 * pad - (kernel - 1) * est + overhang, n + pad)
 * places, and every stride-th is taken. An average never counts the overhang.
 *
 * As in Pooling, a second top of MAX gets the index of each maximum within its input plane.
 */
template <typename Dtype>
class EPoolLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void LayerSetUp(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "EPool"; }
  int ExactNumBottomBlobs() const override { return 1; }
  int MinTopBlobs() const override { return 1; }
  int MaxTopBlobs() const override {
    return this->layer_param_.pooling_param().pool() == PoolingParameter::MAX ? 2 : 1;
  }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  // On the host: few nets ask for the indices, so the kernels do not keep them.
  void WriteIndices(const Blob<Dtype>& input, Blob<Dtype>* indices) const;

  kernels::PoolShape shape_;
  int overhang_[2];
};

}  // namespace caffe

#endif  // CAFFE_EPOOL_LAYER_HPP_
