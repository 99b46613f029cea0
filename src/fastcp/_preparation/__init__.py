"""Preparation of a tensor for a fit: conversion from a long table, centring and scaling.

This folder may import the models' classes and the layers below them, but no solver.
"""
