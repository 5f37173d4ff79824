"""Run by pvpython: save the arrays that each reader shows. Arguments: XDMF TIME [XDMF TIME]..."""

import sys

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

READERS = {"Xdmf3ReaderS": "FileName", "Xdmf3ReaderT": "FileName", "XDMFReader": "FileNames"}


def grids(data):
    if data.IsA("vtkCompositeDataSet"):
        leaves = data.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            yield leaves.GetCurrentDataObject()
            leaves.GoToNextItem()
    else:
        yield data


for path, time in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    for kind, key in READERS.items():
        reader = getattr(simple, kind)(**{key: [path]})
        reader.UpdatePipeline(float(time))
        arrays = {}
        for grid in grids(servermanager.Fetch(reader)):
            data = grid.GetPointData()
            for index in range(data.GetNumberOfArrays()):
                arrays[data.GetArrayName(index)] = vtk_to_numpy(data.GetArray(index)).copy()
        np.savez(f"{path}.{kind}.npz", **arrays)
