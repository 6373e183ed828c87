# Every .cu file, Caffe's and ours, compiled as C++ against the headers here.
add_library(caffe_on_stand_in OBJECT ${CMAKE_CURRENT_LIST_DIR}/device.cpp)
list(PREPEND CUDA_OTHERS ${CAFFE}/include/caffe/util/math_functions.hpp)  # a macro in it launches
foreach(sources CUDA_LAYERS CUDA_OTHERS OWN_CUDA_SOURCES)
  set(translated ${PROJECT_BINARY_DIR}/${sources}.cpp)
  add_custom_command(OUTPUT ${translated}
                     COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/translate.py ${translated} ${${sources}}
                     DEPENDS ${CMAKE_CURRENT_LIST_DIR}/translate.py ${${sources}})
  target_sources(caffe_on_stand_in PRIVATE ${translated})
endforeach()
target_compile_options(caffe_on_stand_in PRIVATE -w)
target_link_libraries(caffe_on_stand_in PUBLIC caffe_device)
add_dependencies(caffe_on_stand_in caffe_proto_header)
list(APPEND CAFFE_OBJECTS caffe_on_stand_in)
