// The section between a drill pipe of 127 mm and a hole of 216 mm, in millimetres.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 108}; Circle(2) = {0, 0, 0, 63.5};
Curve Loop(1) = {1}; Curve Loop(2) = {2}; Plane Surface(1) = {1, 2};

Physical Curve("hole") = {1};
Physical Curve("pipe") = {2};
Physical Surface("mud") = {1};
Mesh.MeshSizeMax = 10;
