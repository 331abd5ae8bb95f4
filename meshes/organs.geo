// A stylised mouse torso with lungs, a liver and kidneys, in mm. The head lies towards +z.
//     gmsh -3 organs.geo -setnumber size 1.2 -o organs.msh
SetFactory("OpenCASCADE");
DefineConstant[size = 1.2];

// Volume `tag` becomes an ellipsoid with this `centre` and these half `axes`.
Macro Organ
  Sphere(tag) = {centre[0], centre[1], centre[2], 1};
  Dilate {{centre[0], centre[1], centre[2]}, {axes[0], axes[1], axes[2]}} { Volume{tag}; }
Return

Cylinder(1) = {0, 0, -16, 0, 0, 32, 11};
tag = 2; centre[] = {-4.2, 1, 9};   axes[] = {3.2, 4.5, 4.5}; Call Organ;
tag = 3; centre[] = {4.2, 1, 9};    axes[] = {3.2, 4.5, 4.5}; Call Organ;
tag = 4; centre[] = {0, -1.5, 0};   axes[] = {7.5, 6, 3.2};   Call Organ;
tag = 5; centre[] = {-4.5, 3, -8};  axes[] = {3, 3, 4};       Call Organ;
tag = 6; centre[] = {4.5, 3, -8};   axes[] = {3, 3, 4};       Call Organ;

// Fragments share their surfaces, so that the mesh is one body. The organs keep their numbers.
parts[] = BooleanFragments{ Volume{1}; Delete; }{ Volume{2:6}; Delete; };
parts[] -= {2:6};
Physical Volume("muscle", 1) = {parts[]};
Physical Volume("lungs", 2) = {2, 3};
Physical Volume("liver", 3) = {4};
Physical Volume("kidneys", 4) = {5, 6};

Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
