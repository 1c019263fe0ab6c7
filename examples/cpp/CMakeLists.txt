cmake_minimum_required(VERSION 3.16)
project(roundtrip CXX)

find_package(mcas 0.1 REQUIRED)
add_executable(roundtrip roundtrip.cpp)
target_link_libraries(roundtrip PRIVATE mcas::cpp)
