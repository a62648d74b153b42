// A sphere of radius 1 on the axis of a tube of radius 4. The x axis is the tube's.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {-1, 0, 0};
Point(5) = {6, 0, 0}; Point(6) = {6, 4, 0}; Point(7) = {-6, 4, 0}; Point(8) = {-6, 0, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4};
Line(3) = {2, 5}; Line(4) = {5, 6}; Line(5) = {6, 7}; Line(6) = {7, 8}; Line(7) = {8, 4};
Curve Loop(1) = {3:7, -2, -1}; Plane Surface(1) = {1};

Physical Curve("sphere") = {1, 2};
Physical Curve("tube") = {4, 5, 6};
Physical Surface("fluid") = {1};
Mesh.MeshSizeMax = 0.5;
