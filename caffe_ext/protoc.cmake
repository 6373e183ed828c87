# Sets PROTOC to the compiler that belongs to the protobuf library: another, such as conda's, may come first on the PATH.
get_filename_component(protobuf_prefix ${Protobuf_INCLUDE_DIR} DIRECTORY)
find_program(PROTOC protoc HINTS ${protobuf_prefix}/bin NO_CMAKE_PATH NO_CMAKE_ENVIRONMENT_PATH REQUIRED)
