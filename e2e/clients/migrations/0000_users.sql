CREATE TABLE `users` (`id` integer PRIMARY KEY NOT NULL, `name` text);
--> statement-breakpoint
CREATE TABLE `posts` (`author` integer REFERENCES `users` (`id`));
--> statement-breakpoint
INSERT INTO `users` VALUES (1, 'first');
--> statement-breakpoint
INSERT INTO `posts` VALUES (1);
