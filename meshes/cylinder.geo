// The cylinder of Arridge, Betcke and Harhanen (2014), in mm, centred on the origin with its axis along z.
//     gmsh -3 cylinder.geo -setnumber size 1.5 -o cylinder.msh
SetFactory("OpenCASCADE");
DefineConstant[size = 1.5, radius = 25, height = 50];

Cylinder(1) = {0, 0, -height / 2, 0, 0, height, radius};
Physical Volume("body", 1) = {1};

Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
