# Compiles the patched Caffe and caffe_ext/ into one extension module, caffe._caffe.
cmake_minimum_required(VERSION 3.22)
project(ecaffe LANGUAGES NONE)
set(EXT ${PROJECT_SOURCE_DIR}/caffe_ext)
include(${EXT}/system_packages.cmake)
enable_language(C CXX)

set(ECAFFE_TESTS "" CACHE STRING "C++ tests to build: empty for none, 'core' or 'all'")
set(ECAFFE_KERNELS_FROM "" CACHE PATH "a build of this source whose CPU kernels are linked, and not compiled again")
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)  # keeps clear of the Caffe and protobuf in OpenCV and PyTorch

include(${EXT}/cuda.cmake)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
# pip installs what only the Caffe build needs into a folder that is not on CMake's path.
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import pybind11; print(pybind11.get_cmake_dir(), end='')"
  OUTPUT_VARIABLE pybind11_DIR COMMAND_ERROR_IS_FATAL ANY)
find_package(pybind11 CONFIG REQUIRED)
find_package(Boost CONFIG REQUIRED COMPONENTS filesystem thread)
find_package(HDF5 REQUIRED COMPONENTS C HL)
find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(Protobuf REQUIRED)
include(${EXT}/protoc.cmake)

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
  COMMAND ${PROTOC} -I ${CAFFE}/src/caffe/proto --cpp_out ${PROTO}
          --descriptor_set_out ${PROTO}/caffe.desc ${CAFFE}/src/caffe/proto/caffe.proto
  DEPENDS ${CAFFE}/src/caffe/proto/caffe.proto)
add_custom_target(caffe_proto_header DEPENDS ${PROTO}/caffe.pb.h)

add_library(caffe_settings INTERFACE)
target_include_directories(caffe_settings INTERFACE ${EXT}/include)
target_include_directories(caffe_settings SYSTEM INTERFACE ${CAFFE}/include ${PROJECT_BINARY_DIR}/generated)
target_compile_definitions(caffe_settings INTERFACE
  USE_HDF5 USE_LMDB CAFFE_VERSION=1.0.0 BOOST_BIND_GLOBAL_PLACEHOLDERS GLOG_USE_GLOG_EXPORT)
target_compile_options(caffe_settings INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:-fno-math-errno;-fno-trapping-math>")
target_link_libraries(caffe_settings INTERFACE
  Boost::filesystem Boost::thread hdf5::hdf5 hdf5::hdf5_hl OpenMP::OpenMP_CXX protobuf::libprotobuf
  gflags glog lmdb ${OPENBLAS}/lib/libscipy_openblas.so)

add_library(caffe_device INTERFACE)
target_link_libraries(caffe_device INTERFACE caffe_settings)
if(WITH_CUDA)
  target_include_directories(caffe_device SYSTEM INTERFACE ${CUBLAS_INCLUDE} ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  target_link_libraries(caffe_device INTERFACE ${CUBLAS} ${CURAND} ${CMAKE_DL_LIBS})
  # Only cuDNN's headers are needed here. NVIDIA's wheel has them; the library is loaded at run time.
  find_path(CUDNN_INCLUDE cudnn.h HINTS ${Python_SITELIB}/nvidia/cudnn ${CUDA_PLACES} PATH_SUFFIXES include NO_CACHE)
  if(CUDNN_INCLUDE)
    target_include_directories(caffe_device SYSTEM INTERFACE ${CUDNN_INCLUDE})
    get_filename_component(CUDNN_LIBRARIES ${CUDNN_INCLUDE}/../lib ABSOLUTE)
    set(CMAKE_BUILD_RPATH ${CUDNN_LIBRARIES})
  endif()
elseif(ON_STAND_IN)
  target_include_directories(caffe_device SYSTEM INTERFACE ${EXT}/test/cuda_stand_in)
else()
  target_compile_definitions(caffe_device INTERFACE CPU_ONLY)
endif()

# Object libraries, because layers register themselves and a linker drops them from an archive.
add_library(caffe_proto OBJECT ${PROTO}/caffe.pb.cc)
target_link_libraries(caffe_proto PUBLIC caffe_settings)
add_dependencies(caffe_proto caffe_proto_header)

file(GLOB_RECURSE UPSTREAM_SOURCES ${CAFFE}/src/caffe/*.cpp)
list(FILTER UPSTREAM_SOURCES EXCLUDE REGEX "/src/caffe/test/|/cudnn[a-z_]*\\.cpp$")
add_library(caffe_upstream OBJECT ${UPSTREAM_SOURCES})
target_link_libraries(caffe_upstream PUBLIC caffe_device caffe_proto)
target_compile_options(caffe_upstream PRIVATE -w)
set_target_properties(caffe_upstream PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 20)
set_source_files_properties(${CAFFE}/src/caffe/layers/sigmoid_layer.cpp  # clashes with LSTM
                            PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

file(GLOB KERNEL_SOURCES CONFIGURE_DEPENDS ${EXT}/src/caffe/kernels/*.cpp ${EXT}/src/caffe/util/fatal.cpp)
if(ECAFFE_KERNELS_FROM)
  list(TRANSFORM KERNEL_SOURCES REPLACE "^.*/(caffe_ext/src/.*)$" "${ECAFFE_KERNELS_FROM}/CMakeFiles/caffe_kernels.dir/\\1.o"
       OUTPUT_VARIABLE compiled)
  add_library(caffe_kernels OBJECT IMPORTED GLOBAL)
  set_target_properties(caffe_kernels PROPERTIES IMPORTED_OBJECTS "${compiled}")
else()
  add_library(caffe_kernels OBJECT ${KERNEL_SOURCES})
  target_link_libraries(caffe_kernels PUBLIC caffe_settings)
  target_compile_options(caffe_kernels PRIVATE -O3 -Wall -Wno-sign-compare -ffp-contract=fast)
  set_source_files_properties(${EXT}/src/caffe/kernels/blas.cpp PROPERTIES INCLUDE_DIRECTORIES ${OPENBLAS}/include)
  # GCC sets a vector lane by lane there, and warns of the lanes that it has not yet set.
  set_source_files_properties(${EXT}/src/caffe/kernels/block.cpp
                              PROPERTIES COMPILE_OPTIONS $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
endif()

file(GLOB LAYER_SOURCES CONFIGURE_DEPENDS ${EXT}/src/caffe/layers/*.cpp ${EXT}/src/caffe/solvers/*.cpp
     ${EXT}/src/caffe/util/layer_options.cpp)
add_library(caffe_layers OBJECT ${LAYER_SOURCES})
target_link_libraries(caffe_layers PUBLIC caffe_device caffe_proto)
target_compile_options(caffe_layers PRIVATE -Wall -Wno-sign-compare)
set_target_properties(caffe_layers PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 9)
set(CAFFE_OBJECTS caffe_proto caffe_upstream caffe_kernels caffe_layers)

file(GLOB_RECURSE OWN_CUDA_SOURCES CONFIGURE_DEPENDS ${EXT}/src/*.cu)
file(GLOB CUDA_LAYERS ${CAFFE}/src/caffe/layers/*.cu)
list(FILTER CUDA_LAYERS EXCLUDE REGEX "/(cudnn[a-z_]*|lstm_unit_layer)\\.cu$")
file(GLOB CUDA_OTHERS ${CAFFE}/src/caffe/util/*.cu ${CAFFE}/src/caffe/solvers/*.cu
     ${CAFFE}/src/caffe/layers/lstm_unit_layer.cu)
if(WITH_CUDA)
  unite(upstream_layers.cu ${CUDA_LAYERS})
  unite(upstream_others.cu ${CUDA_OTHERS})
  unite(own.cu ${OWN_CUDA_SOURCES})
  add_library(caffe_upstream_cuda OBJECT ${PROJECT_BINARY_DIR}/upstream_layers.cu ${PROJECT_BINARY_DIR}/upstream_others.cu)
  add_library(caffe_own_cuda OBJECT ${PROJECT_BINARY_DIR}/own.cu)
  target_compile_options(caffe_upstream_cuda PRIVATE -w)
  target_compile_options(caffe_own_cuda PRIVATE --Werror=cross-execution-space-call)
  foreach(target caffe_upstream_cuda caffe_own_cuda)
    target_link_libraries(${target} PUBLIC caffe_device)
    add_dependencies(${target} caffe_proto_header)
    list(APPEND CAFFE_OBJECTS ${target})
  endforeach()
elseif(ON_STAND_IN)
  include(${EXT}/test/cuda_stand_in/stand_in.cmake)
endif()

file(GLOB BINDING_SOURCES CONFIGURE_DEPENDS ${EXT}/python/*.cpp)
pybind11_add_module(_caffe NO_EXTRAS ${BINDING_SOURCES} ${CAFFE}/tools/caffe.cpp)
set_source_files_properties(${CAFFE}/tools/caffe.cpp PROPERTIES COMPILE_DEFINITIONS main=caffe_tool_main)
target_link_libraries(_caffe PRIVATE ${CAFFE_OBJECTS})
target_compile_options(_caffe PRIVATE -O1)
if(ON_STAND_IN)  # its tests spend their time in the device's code, and its build in these
  foreach(target caffe_proto caffe_upstream caffe_layers _caffe)
    target_compile_options(${target} PRIVATE -O0)
  endforeach()
endif()
set_source_files_properties(${EXT}/python/module.cpp PROPERTIES COMPILE_DEFINITIONS "WHY_NO_CUDA=\"${WHY_NO_CUDA}\"")
find_file(GLOG_HEADER NAMES glog/flags.h glog/logging.h REQUIRED)
file(STRINGS ${GLOG_HEADER} GLOG_YEAR_FLAG REGEX log_year_in_prefix)
if(GLOG_YEAR_FLAG)
  target_compile_definitions(_caffe PRIVATE GLOG_KNOWS_YEARS)
endif()
set_target_properties(_caffe PROPERTIES INSTALL_RPATH "$ORIGIN/lib" UNITY_BUILD ON)
if(WITH_CUDA)
  get_filename_component(cuda_libraries ${CUBLAS} DIRECTORY)
  set_property(TARGET _caffe APPEND PROPERTY INSTALL_RPATH ${cuda_libraries} ${CUDNN_LIBRARIES}
               "$ORIGIN/../nvidia/cudnn/lib")
endif()

install(TARGETS _caffe DESTINATION caffe)
install(DIRECTORY ${CAFFE}/python/caffe/ DESTINATION caffe
        PATTERN test EXCLUDE PATTERN "*.cpp" EXCLUDE PATTERN __pycache__ EXCLUDE)
file(GLOB OWN_MODULES CONFIGURE_DEPENDS ${EXT}/python/caffe/*.py)
install(FILES ${OWN_MODULES} DESTINATION caffe)
install(FILES ${EXT}/python/caffe_pb2.py ${PROTO}/caffe.desc ${CAFFE}/src/caffe/proto/caffe.proto
        DESTINATION caffe/proto)
install(DIRECTORY prototxt DESTINATION ecaffe FILES_MATCHING PATTERN "*.prototxt" PATTERN __pycache__ EXCLUDE)
install(PROGRAMS ${OPENBLAS_LIBRARIES} DESTINATION caffe/lib)
install(FILES ${CAFFE}/LICENSE DESTINATION caffe/licenses RENAME Caffe.txt)
install(FILES ${OPENBLAS_LICENSE} DESTINATION caffe/licenses RENAME OpenBLAS.txt)

if(ECAFFE_TESTS)
  add_subdirectory(caffe_ext/test)
endif()
