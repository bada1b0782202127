cmake_minimum_required(VERSION 3.18)
project(gridmargin_kernel LANGUAGES CXX)
