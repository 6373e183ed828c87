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
foreach(target caffe_tests ecaffe_tests)
  target_link_libraries(${target} PRIVATE test_main gtest ${CAFFE_OBJECTS})
endforeach()

# Our .cu files and the part of Caffe that calls them, compiled as C++ against cuda_stand_in/. What
# only Caffe's own kernels define is left unresolved; no test here reaches it.
set(called common.cpp syncedmem.cpp blob.cpp layer.cpp util/math_functions.cpp layers/loss_layer.cpp
    layers/base_conv_layer.cpp layers/conv_layer.cpp layers/conv_layer.cu layers/deconv_layer.cpp layers/deconv_layer.cu)
list(TRANSFORM called PREPEND ${CAFFE}/src/caffe/)
unite(on_stand_in.cpp ${called} ${LAYER_SOURCES} ${OWN_CUDA_SOURCES} ${CMAKE_CURRENT_SOURCE_DIR}/cuda_stand_in/device.cpp
      ${CMAKE_CURRENT_SOURCE_DIR}/test_gpu_kernels.cpp ${CMAKE_CURRENT_SOURCE_DIR}/test_layers.cpp)
add_executable(stand_in_tests ${CMAKE_CURRENT_BINARY_DIR}/on_stand_in.cpp ${CAFFE}/src/gtest/gtest_main.cc)
target_include_directories(stand_in_tests PRIVATE cuda_stand_in)
target_compile_options(stand_in_tests PRIVATE -w -fno-pic -fsanitize=address)
target_link_options(stand_in_tests PRIVATE -no-pie -fsanitize=address LINKER:--unresolved-symbols=ignore-all)
target_link_libraries(stand_in_tests PRIVATE gtest caffe_proto caffe_kernels)
set_target_properties(stand_in_tests PROPERTIES POSITION_INDEPENDENT_CODE OFF)

# The kernels need nothing of Caffe, so their sanitized build compiles them alone.
add_executable(sanitized_tests EXCLUDE_FROM_ALL test_kernels.cpp ${KERNEL_SOURCES} ${CAFFE}/src/gtest/gtest_main.cc)
target_include_directories(sanitized_tests SYSTEM PRIVATE ${OPENBLAS}/include)
set_source_files_properties(${KERNEL_SOURCES} PROPERTIES COMPILE_OPTIONS -O1)
target_compile_options(sanitized_tests PRIVATE -w -fsanitize=address,undefined -fno-sanitize-recover=all)
target_link_options(sanitized_tests PRIVATE -fsanitize=address,undefined)
target_link_libraries(sanitized_tests PRIVATE gtest caffe_settings)
set_target_properties(caffe_tests ecaffe_tests stand_in_tests sanitized_tests
                      PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
