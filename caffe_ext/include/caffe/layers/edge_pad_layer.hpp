#ifndef CAFFE_EDGE_PAD_LAYER_HPP_
#define CAFFE_EDGE_PAD_LAYER_HPP_

#include "caffe/layer.hpp"

namespace caffe {

/**
 * @brief Extends a map by repeating its outermost cells, so that an upsampler after it fills the
 *        picture to its edges.
 *
 * edge_pad_param has top, bottom, left and right, in cells (default 0). A negative value cuts.
 */
template <typename Dtype>
class EdgePadLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void LayerSetUp(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "EdgePad"; }
  int ExactNumBottomBlobs() const override { return 1; }
  int ExactNumTopBlobs() const override { return 1; }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  // Calls visit(bottom index, top index) for every cell of the top.
  template <typename Visit>
  void ForEachCell(const Blob<Dtype>& bottom, const Blob<Dtype>& top, Visit visit) const;
};

}  // namespace caffe

#endif  // CAFFE_EDGE_PAD_LAYER_HPP_
