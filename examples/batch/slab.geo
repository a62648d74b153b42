// A periodic slab of ice, 200 m thick, on a bed that slopes by 5 %. Mesh it with: gmsh -2 slab.geo
Point(1) = {0, 0, 0}; Point(2) = {400, 0, 0}; Point(3) = {400, 200, 0}; Point(4) = {0, 200, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, 3, -4}; Plane Surface(1) = {1};
slope = Atan(0.05);
Rotate{{0, 0, 1}, {0, 0, 0}, -slope}{Surface{1};}
Periodic Curve{2} = {4} Translate{400 * Cos(slope), -400 * Sin(slope), 0};
Physical Curve("bed") = {1}; Physical Curve("section") = {2};
Physical Surface("ice") = {1};
Mesh.MeshSizeMax = 30;
