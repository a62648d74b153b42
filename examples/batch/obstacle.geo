// A channel with a round obstacle. Mesh it with: gmsh -2 obstacle.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 1};
Disk(2) = {1, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("inlet", 1) = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};
Physical Curve("outlet", 2) = Curve In BoundingBox{2.9, -0.1, -0.1, 3.1, 1.1, 0.1};
Physical Curve("wall", 3) = {
    Curve In BoundingBox{-0.1, -0.1, -0.1, 3.1, 0.1, 0.1},
    Curve In BoundingBox{-0.1, 0.9, -0.1, 3.1, 1.1, 0.1},
    Curve In BoundingBox{0.7, 0.2, -0.1, 1.3, 0.8, 0.1}
};
Physical Surface("fluid", 4) = {3};
Mesh.MeshSizeMax = 0.125;
