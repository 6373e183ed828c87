#ifndef CAFFE_UTIL_REGISTER_AS_HPP_
#define CAFFE_UTIL_REGISTER_AS_HPP_

#include "caffe/layer_factory.hpp"

// Registers a layer class under a type name that is not its own.
#define REGISTER_LAYER_AS(type, Class)                                 \
  template <typename Dtype>                                            \
  shared_ptr<Layer<Dtype>> Create##type(const LayerParameter& param) { \
    return shared_ptr<Layer<Dtype>>(new Class<Dtype>(param));          \
  }                                                                    \
  REGISTER_LAYER_CREATOR(type, Create##type)

#endif  // CAFFE_UTIL_REGISTER_AS_HPP_
