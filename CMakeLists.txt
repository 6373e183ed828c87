# Compiles the patched Caffe and caffe_ext/ into one extension module, caffe._caffe.
cmake_minimum_required(VERSION 3.22)
project(ecaffe LANGUAGES NONE)
set(EXT ${PROJECT_SOURCE_DIR}/caffe_ext)
include(${EXT}/system_packages.cmake)
enable_language(C CXX)

set(ECAFFE_TESTS "" CACHE STRING "C++ tests to build: empty for none, 'core' or 'all'")
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)  # keeps clear of the Caffe and protobuf in OpenCV and PyTorch

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Boost CONFIG REQUIRED COMPONENTS filesystem thread)
find_package(HDF5 REQUIRED COMPONENTS C HL)
find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(Protobuf REQUIRED)

# OpenBLAS comes from PyPI and travels in the package: distributions' older builds fall back on
# their slowest kernels on processors newer than themselves.
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import scipy_openblas32 as blas; print(blas.__path__[0], end='')"
  OUTPUT_VARIABLE OPENBLAS COMMAND_ERROR_IS_FATAL ANY)
file(GLOB OPENBLAS_LIBRARIES ${OPENBLAS}/lib/*.so*)
file(GLOB OPENBLAS_LICENSE ${OPENBLAS}-*.dist-info/licenses/LICENSE.txt)

set(CAFFE ${PROJECT_BINARY_DIR}/caffe-source)
file(GLOB PATCHES CONFIGURE_DEPENDS ${EXT}/patches/*.patch)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${PATCHES} ${EXT}/fetch_caffe.py)
execute_process(COMMAND ${Python_EXECUTABLE} ${EXT}/fetch_caffe.py ${CAFFE} COMMAND_ERROR_IS_FATAL ANY)

# Python reads the schema from a descriptor set, which any protobuf release accepts; generated
# Python code would tie users to the distribution's protoc.
set(PROTO ${PROJECT_BINARY_DIR}/generated/caffe/proto)
file(MAKE_DIRECTORY ${PROTO})
add_custom_command(
  OUTPUT ${PROTO}/caffe.pb.cc ${PROTO}/caffe.pb.h ${PROTO}/caffe.desc
  COMMAND protobuf::protoc -I ${CAFFE}/src/caffe/proto --cpp_out ${PROTO}
          --descriptor_set_out ${PROTO}/caffe.desc ${CAFFE}/src/caffe/proto/caffe.proto
  DEPENDS ${CAFFE}/src/caffe/proto/caffe.proto)

add_library(caffe_settings INTERFACE)
target_include_directories(caffe_settings INTERFACE ${EXT}/include)
target_include_directories(caffe_settings SYSTEM INTERFACE ${CAFFE}/include ${PROJECT_BINARY_DIR}/generated)
target_compile_definitions(caffe_settings INTERFACE
  CPU_ONLY USE_HDF5 USE_LMDB CAFFE_VERSION=1.0.0 BOOST_BIND_GLOBAL_PLACEHOLDERS GLOG_USE_GLOG_EXPORT)
target_compile_options(caffe_settings INTERFACE -fno-math-errno -fno-trapping-math)
target_link_libraries(caffe_settings INTERFACE
  Boost::filesystem Boost::thread hdf5::hdf5 hdf5::hdf5_hl OpenMP::OpenMP_CXX protobuf::libprotobuf
  gflags glog lmdb ${OPENBLAS}/lib/libscipy_openblas.so)

# Object libraries, because layers register themselves and a linker drops them from an archive.
file(GLOB_RECURSE UPSTREAM_SOURCES ${CAFFE}/src/caffe/*.cpp)
list(FILTER UPSTREAM_SOURCES EXCLUDE REGEX "/src/caffe/test/|/cudnn[a-z_]*\\.cpp$")
add_library(caffe_upstream OBJECT ${UPSTREAM_SOURCES} ${PROTO}/caffe.pb.cc)
target_link_libraries(caffe_upstream PUBLIC caffe_settings)
target_compile_options(caffe_upstream PRIVATE -w)
set_target_properties(caffe_upstream PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 20)
set_source_files_properties(${PROTO}/caffe.pb.cc ${CAFFE}/src/caffe/layers/sigmoid_layer.cpp  # clashes with LSTM
                            PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

file(GLOB_RECURSE OWN_SOURCES CONFIGURE_DEPENDS ${EXT}/src/*.cpp)
add_library(caffe_ext OBJECT ${OWN_SOURCES} ${PROTO}/caffe.pb.h)
target_link_libraries(caffe_ext PUBLIC caffe_settings)
target_compile_options(caffe_ext PRIVATE -O3 -Wall -Wno-sign-compare -ffp-contract=fast)
set_source_files_properties(${EXT}/src/caffe/kernels/blas.cpp PROPERTIES INCLUDE_DIRECTORIES ${OPENBLAS}/include)

file(GLOB BINDING_SOURCES CONFIGURE_DEPENDS ${EXT}/python/*.cpp)
pybind11_add_module(_caffe NO_EXTRAS ${BINDING_SOURCES} ${CAFFE}/tools/caffe.cpp)
set_source_files_properties(${CAFFE}/tools/caffe.cpp PROPERTIES COMPILE_DEFINITIONS main=caffe_tool_main)
target_link_libraries(_caffe PRIVATE caffe_upstream caffe_ext)
target_compile_options(_caffe PRIVATE -O1)
set_target_properties(_caffe PROPERTIES INSTALL_RPATH "$ORIGIN/lib")

install(TARGETS _caffe DESTINATION caffe)
install(DIRECTORY ${CAFFE}/python/caffe/ DESTINATION caffe
        PATTERN test EXCLUDE PATTERN "*.cpp" EXCLUDE PATTERN __pycache__ EXCLUDE)
install(FILES ${EXT}/python/tool.py DESTINATION caffe)
install(FILES ${EXT}/python/caffe_pb2.py ${PROTO}/caffe.desc ${CAFFE}/src/caffe/proto/caffe.proto
        DESTINATION caffe/proto)
install(PROGRAMS ${OPENBLAS_LIBRARIES} DESTINATION caffe/lib)
install(FILES ${CAFFE}/LICENSE DESTINATION caffe/licenses RENAME Caffe.txt)
install(FILES ${OPENBLAS_LICENSE} DESTINATION caffe/licenses RENAME OpenBLAS.txt)

if(ECAFFE_TESTS)
  add_subdirectory(caffe_ext/test)
endif()
