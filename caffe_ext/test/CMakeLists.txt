# caffe_tests: Caffe's own C++ tests, from the fetched source. ecaffe_tests: ours.
if(ECAFFE_TESTS STREQUAL "all")
  file(GLOB upstream_tests ${CAFFE}/src/caffe/test/test_*.cpp)
  # These need OpenCV's C++ library or LevelDB, which this build leaves out.
  list(FILTER upstream_tests EXCLUDE REGEX "test_(caffe_main|db|io|image_data_layer)\\.cpp")
else()
  # The tests of every file that caffe_ext/patches moves onto our kernels.
  set(upstream_tests
      convolution_layer deconvolution_layer im2col_layer pooling_layer maxpool_dropout_layers
      net solver gradient_based_solver batch_norm_layer scale_layer eltwise_layer neuron_layer
      softmax_layer softmax_with_loss_layer util_blas)
  if(WITH_CUDA OR ON_STAND_IN)  # and of the other layers that our nets use
    list(APPEND upstream_tests concat_layer crop_layer euclidean_loss_layer inner_product_layer split_layer syncedmem)
  endif()
  list(TRANSFORM upstream_tests REPLACE "(.+)" "${CAFFE}/src/caffe/test/test_\\1.cpp")
endif()

add_library(gtest OBJECT ${CAFFE}/src/gtest/gtest-all.cpp)
target_include_directories(gtest SYSTEM PUBLIC ${CAFFE}/src)
target_compile_definitions(gtest PUBLIC GTEST_USE_OWN_TR1_TUPLE=1)
target_compile_options(gtest PUBLIC -O0 PRIVATE -w)
add_library(test_main OBJECT ${CAFFE}/src/caffe/test/test_caffe_main.cpp)
target_link_libraries(test_main PUBLIC gtest caffe_device caffe_proto)

add_executable(caffe_tests ${upstream_tests})
target_compile_options(caffe_tests PRIVATE -w)
target_precompile_headers(caffe_tests PRIVATE <caffe/caffe.hpp> <gtest/gtest.h>)
file(GLOB own_tests CONFIGURE_DEPENDS *.cpp)
add_executable(ecaffe_tests ${own_tests})
# Its reference loops are most of the sweep's time.
set_source_files_properties(test_kernels.cpp test_gpu_kernels.cpp PROPERTIES COMPILE_OPTIONS -O1)
foreach(target caffe_tests ecaffe_tests)
  target_link_libraries(${target} PRIVATE test_main gtest ${CAFFE_OBJECTS})
endforeach()

# The kernels need nothing of Caffe, so their sanitized build compiles them alone.
add_executable(sanitized_tests EXCLUDE_FROM_ALL test_kernels.cpp ${KERNEL_SOURCES} ${CAFFE}/src/gtest/gtest_main.cc)
target_include_directories(sanitized_tests SYSTEM PRIVATE ${OPENBLAS}/include)
set_source_files_properties(${KERNEL_SOURCES} PROPERTIES COMPILE_OPTIONS -O1)
target_compile_options(sanitized_tests PRIVATE -w -fsanitize=address,undefined -fno-sanitize-recover=all)
target_link_options(sanitized_tests PRIVATE -fsanitize=address,undefined)
target_link_libraries(sanitized_tests PRIVATE gtest caffe_settings)
set_target_properties(caffe_tests ecaffe_tests sanitized_tests
                      PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
