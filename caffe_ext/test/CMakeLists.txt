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
  list(TRANSFORM upstream_tests REPLACE "(.+)" "${CAFFE}/src/caffe/test/test_\\1.cpp")
endif()

add_library(test_main OBJECT ${CAFFE}/src/gtest/gtest-all.cpp ${CAFFE}/src/caffe/test/test_caffe_main.cpp
            ${PROTO}/caffe.pb.h)
target_include_directories(test_main SYSTEM PUBLIC ${CAFFE}/src)
target_compile_definitions(test_main PUBLIC GTEST_USE_OWN_TR1_TUPLE=1)
target_compile_options(test_main PUBLIC -O0 PRIVATE -w)
target_link_libraries(test_main PUBLIC caffe_settings)
add_dependencies(test_main caffe_upstream)

add_executable(caffe_tests ${upstream_tests})
target_compile_options(caffe_tests PRIVATE -w)
target_precompile_headers(caffe_tests PRIVATE <caffe/caffe.hpp> <gtest/gtest.h>)
file(GLOB own_tests CONFIGURE_DEPENDS *.cpp)
add_executable(ecaffe_tests ${own_tests})
foreach(target caffe_tests ecaffe_tests)
  target_link_libraries(${target} PRIVATE test_main caffe_upstream caffe_ext)
  set_target_properties(${target} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
endforeach()

# The kernels need nothing of Caffe, so their sanitized build compiles them alone.
file(GLOB kernel_sources ${EXT}/src/caffe/kernels/*.cpp)
add_executable(sanitized_tests EXCLUDE_FROM_ALL test_kernels.cpp ${kernel_sources} ${EXT}/src/caffe/util/fatal.cpp
               ${CAFFE}/src/gtest/gtest-all.cpp ${CAFFE}/src/gtest/gtest_main.cc)
target_include_directories(sanitized_tests SYSTEM PRIVATE ${CAFFE}/src ${OPENBLAS}/include)
target_compile_definitions(sanitized_tests PRIVATE GTEST_USE_OWN_TR1_TUPLE=1)
target_compile_options(sanitized_tests PRIVATE -O1 -w -fsanitize=address,undefined -fno-sanitize-recover=all)
target_link_options(sanitized_tests PRIVATE -fsanitize=address,undefined)
target_link_libraries(sanitized_tests PRIVATE caffe_settings)
set_target_properties(sanitized_tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
