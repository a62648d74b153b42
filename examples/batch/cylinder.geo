// A cylinder in a channel of twice its width. Mesh it with: gmsh -2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-6, -2, 0, 12, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("inlet") = Curve In BoundingBox{-6.1, -2.1, -0.1, -5.9, 2.1, 0.1};
Physical Curve("outlet") = Curve In BoundingBox{5.9, -2.1, -0.1, 6.1, 2.1, 0.1};
Physical Curve("wall") = {
    Curve In BoundingBox{-6.1, -2.1, -0.1, 6.1, -1.9, 0.1},
    Curve In BoundingBox{-6.1, 1.9, -0.1, 6.1, 2.1, 0.1}
};
Physical Curve("cylinder") = Curve In BoundingBox{-1.1, -1.1, -0.1, 1.1, 1.1, 0.1};
Physical Surface("fluid") = {3};
Mesh.MeshSizeMax = 0.5; Mesh.MeshSizeFromCurvature = 24; Mesh.ElementOrder = 2;
